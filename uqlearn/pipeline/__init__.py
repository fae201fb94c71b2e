"""The pipeline package."""

__all__: list[str] = []
