"""Drivers for real radios."""
