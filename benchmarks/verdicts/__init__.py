"""Whether intervals and verdicts hold, across all the methods."""
