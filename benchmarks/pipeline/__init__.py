"""The surrogate pipeline."""
