"""What tests, scores and plots share: a fitted model with its data, and simulated processes."""
