"""Linear transformation models."""
