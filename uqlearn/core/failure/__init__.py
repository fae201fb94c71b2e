"""Failure as engineers state it: a limit state, a system, and the share of each mode."""
