"""Sizes past which input is refused before anything is allocated."""

MAX_DEVICES = 1024
MAX_FRAME_DEVICES = 128  # Beyond this a device has too few pilots in a frame to be tracked.
MAX_ANTENNAS = 256
MAX_PARAMETERS = 1 << 30
