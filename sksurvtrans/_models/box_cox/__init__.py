"""Proportional hazards with transformed columns (Fan, Fine and Jeong)."""
