"""The sensitivity package."""

__all__: list[str] = []
