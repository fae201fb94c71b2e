"""The sensitivity analysers."""
