"""A finished analysis as arrays and tables: its contrasts, values and findings."""
