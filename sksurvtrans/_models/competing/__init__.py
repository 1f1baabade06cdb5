"""Regression for competing risks."""
