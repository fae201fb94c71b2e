"""The surrogates package."""

__all__: list[str] = []
