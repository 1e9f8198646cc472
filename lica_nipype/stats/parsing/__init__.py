"""Reading formulas and contrasts from text."""
