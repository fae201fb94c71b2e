"""Regression of an output that has noise of its own."""
