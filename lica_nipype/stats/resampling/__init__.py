"""The wild bootstrap, and the family-wise p-values that come from it."""
