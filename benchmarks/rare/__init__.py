"""The rare-event samplers."""
