"""Simulators with their own randomness."""
