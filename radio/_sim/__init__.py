"""The waveform simulator."""
