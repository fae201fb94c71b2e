"""Learning where failure begins, and measuring the error that is left there."""
