"""The likelihood of events that are only known to lie in intervals."""
