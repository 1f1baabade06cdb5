"""Standardized curves: the mean survival of the subjects, had they all one value of a column."""
