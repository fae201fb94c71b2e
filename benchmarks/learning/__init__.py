"""The learning loop's guards, restarts and workers."""
