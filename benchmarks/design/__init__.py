"""Designs, fronts and bounds."""
