"""Reading a table of a million rows, beside pandas's own reader when that is told the file's form."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import uqlearn as uq
from benchmarks.harness import command_line, report, selected

ROWS = 1_000_000
# By name: the options of the file, and its lines above the header and below the data.
FORMS = {
    "Commas": ({}, "", ""),
    "Semicolons and decimal commas, with a title and a total": (
        {"sep": ";", "decimal": ","},
        "Tests\n\n",
        "Total;1;2;3;4;5\n",
    ),
    "Blanks": ({"sep": " "}, "", ""),
    "Commas, under a preamble with numbers": (
        {},
        "".join(f"Gain {k}:,{k}.5\n" for k in range(40)) + "\n",
        "",
    ),
    "Tabs, in UTF-16": ({"sep": "\t", "encoding": "utf-16"}, "", ""),
}


def seconds(read, *args, **options) -> float:
    start = time.process_time()
    read(*args, **options)
    return time.process_time() - start


def main() -> None:
    options = command_line(__doc__, seeds=1).parse_args()
    warnings.filterwarnings("ignore", "Left out")
    frame = pd.DataFrame(np.random.default_rng(0).normal(380, 20, (ROWS, 5)).round(3), columns=list("abcde"))
    frame.insert(0, "specimen", [f"S{row}" for row in range(ROWS)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name in selected(FORMS, options):
            form, above, below = FORMS[name]
            path.write_text(above + frame.to_csv(index=False, **form) + below, form.get("encoding"))
            assert np.allclose(uq.read_table(path).iloc[:, 1:], frame.iloc[:, 1:], rtol=1e-15)
            skip = above.count("\n")
            pairs = [
                (seconds(uq.read_table, path), seconds(pd.read_csv, path, skiprows=skip, **form))
                for _ in range(3)
            ]
            ours, peer = np.min(pairs, axis=0)
            row = {"File": name, "`read_table`, s": f"{ours:.2f}", "pandas, s": f"{peer:.2f}"}
            report("benchmarks/inputs.md", "tables", row | {"Ratio": f"{ours / peer:.1f}"}, options)


if __name__ == "__main__":
    main()
