"""Tables as people save them: reading CSV, text and Excel files, and writing text that stays text."""

from uqlearn.tables._aliases import with_aliases
from uqlearn.tables._categories import as_labels
from uqlearn.tables._cells import censoring_of, is_missing, read_number, readings
from uqlearn.tables._points import check_points
from uqlearn.tables._read import as_table, labels_for, read_numbered, read_table, split_runs
from uqlearn.tables._rows import summary_rows
from uqlearn.tables._write import write_table
from uqlearn.tables.structure._bookkeeping import bookkeeping, labels_the_runs, times_of
from uqlearn.tables.structure._look import RunStructure, complete, look_at, look_at_runs
from uqlearn.tables.structure._order import Course, content_order, time_order
from uqlearn.tables.structure._values import atom_at, odd_values

__all__ = ["read_table", "write_table"]
