"""Statistical and timing studies. Run one with ``python -m benchmarks.<name>``."""
