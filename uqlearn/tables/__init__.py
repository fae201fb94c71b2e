"""Tables as people save them: reading CSV, text and Excel files, and writing text that stays text."""

from uqlearn.tables._aliases import with_aliases
from uqlearn.tables._categories import as_labels
from uqlearn.tables._cells import censoring_of, is_missing, read_number, readings
from uqlearn.tables._points import check_points
from uqlearn.tables._read import as_table, labels_for, read_numbered, read_table, split_runs
from uqlearn.tables._rows import summary_rows
from uqlearn.tables._write import write_table

__all__ = ["read_table", "write_table"]
