"""The estimators: each is a predictor and a way of fitting it."""
