"""Runs and sweeps as figures, and as one HTML page."""

from fedcpu._reporting.page import save_accuracy_figure, write_report

__all__ = ["save_accuracy_figure", "write_report"]
