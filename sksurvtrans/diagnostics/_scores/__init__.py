"""Score tests of terms that a fit does not have."""
