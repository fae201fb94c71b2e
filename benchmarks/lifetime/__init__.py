"""Limit states, systems and service lives."""
