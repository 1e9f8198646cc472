"""Denoising on arrays: censoring, the temporal operator and smoothing."""
