"""I/Q only: frames, channel estimation, recordings and backends."""
