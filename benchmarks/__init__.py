"""Statistical and timing studies. ``python -m benchmarks PAGE`` measures one page of the manual again."""
