"""The L-ICA model on arrays: reduction, group ICA, alignment, variances and EM."""
