"""The tables of other libraries as pandas objects, so that their columns go by name."""

from typing import Any

_PLAIN = frozenset({"builtins", "numpy", "pandas", "uqlearn"})


def as_pandas(given: Any) -> Any:
    """Convert what xarray labels, and any frame or series that narwhals knows. Leave the rest as it is."""
    library = type(given).__module__.partition(".")[0]
    if library in _PLAIN:
        return given
    if library == "xarray":
        return _from_xarray(given)
    import narwhals
    import pandas as pd

    if isinstance(given, pd.DataFrame | pd.Series):
        return given
    table = narwhals.from_native(given, pass_through=True, allow_series=True)
    # Column by column, since a whole frame's conversion needs pyarrow.
    if isinstance(table, narwhals.Series):
        return pd.Series(table.to_numpy(), name=table.name or None)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if isinstance(table, narwhals.DataFrame):
        return pd.DataFrame({name: table[name].to_numpy() for name in table.columns})
    return given


def _from_xarray(given: Any) -> Any:
    if hasattr(given, "data_vars"):
        if not given.sizes:
            return {str(name): each.item() for name, each in given.data_vars.items()}
        if len({each.dims for each in given.data_vars.values()} - {()}) > 1:
            raise ValueError(
                f"The Dataset's variables lie along different dimensions, {list(given.sizes)}, so they make "
                "no table. Select those that have a value for each row."
            )
        frame = given.to_dataframe()
        # The coordinates of a sweep are its inputs.
        return frame.reset_index([name for name in frame.index.names if name in given.coords])
    if getattr(given, "ndim", 0) not in (1, 2) or not hasattr(given, "to_pandas"):
        return given
    named = [dim for dim in given.dims if dim in given.coords and given[dim].dtype.kind in "OUST"]
    if given.ndim == 1:
        return given.to_pandas()
    if named:
        return given.transpose(..., named[-1]).to_pandas()
    return given.to_numpy()
