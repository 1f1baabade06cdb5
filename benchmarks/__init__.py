"""Speed, levels and accuracy. Run one with ``python -m benchmarks.<name> --help``."""
