"""Fitting a Frailty term, what a record keeps of it, and its curves."""
