"""Reading tables of covariates, and joining them to the visits."""
