"""The conditional CDF, the odds of being missing and the density ratio."""
