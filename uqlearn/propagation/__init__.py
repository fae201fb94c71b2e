"""The propagation package."""

__all__: list[str] = []
