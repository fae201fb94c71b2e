"""Fitting and transforming inputs."""
