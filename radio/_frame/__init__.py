"""OFDM frames: the transmitter and the tracking receiver. docs/frame-format.md is the format."""
