"""The design matrix and its contrasts."""
