"""A round through files, so that any radio or channel emulator can be the air."""
