"""Writing a report from any layer. Its figures are drawn higher up, so `study` registers each page here."""

import os
from functools import singledispatch
from pathlib import Path


@singledispatch
def page_of(subject: object, title: str) -> str:
    raise TypeError(f"There is no report of a {type(subject).__name__}.")


def write_report(subject: object, path: str | os.PathLike[str], title: str) -> Path:
    path, page = Path(path).expanduser(), page_of(subject, title)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    return path
