"""Soundings, and the saved profile of clocks, timing and levels. All of it is private."""
