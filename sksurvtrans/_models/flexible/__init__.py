"""The model that chooses its own terms."""
