"""Designs, contrasts, tests and resampling, on arrays and tables."""
