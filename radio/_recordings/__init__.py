"""Captures as people save them, and our own SigMF recordings."""

from radio._recordings.opening import open_capture
from radio._recordings.writing import write_recording

__all__ = ["open_capture", "write_recording"]
