"""Data, models and the training loop. Only this package imports torch."""
