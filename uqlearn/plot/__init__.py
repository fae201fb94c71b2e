"""The plot package."""

__all__: list[str] = []
