"""Proportional hazards with a spline link (Huang and Liu)."""
