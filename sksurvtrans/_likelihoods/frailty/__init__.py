"""A random effect for each group of rows, in a partial likelihood or a parametric one."""
