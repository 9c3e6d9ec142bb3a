"""The virtual bench: radios that are served on the loopback address, on the simulator's air."""
