"""Other forms of relative risk than the exponential."""
