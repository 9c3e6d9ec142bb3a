"""Theorem 1's equaliser, on every resource element of a stream of frames."""

from fedcpu._equaliser.stretches import Stretch, equalise, stretches

__all__ = ["Stretch", "equalise", "stretches"]
