"""Each kind of ``y``: the function that builds it, and the one that reads and checks it."""
