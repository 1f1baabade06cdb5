"""Empirical likelihood for a transformation model (Yu, Sun and Zheng, 2011)."""
