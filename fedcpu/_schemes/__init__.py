"""Schemes, one to a file. `base` holds their interface."""
