"""Sweeps of training runs, and the experiments of the paper."""
