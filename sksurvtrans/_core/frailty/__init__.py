"""A random effect that the rows of a level share, on arrays."""
