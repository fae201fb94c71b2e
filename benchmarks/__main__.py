"""Measure a benchmark page again, by running each command with --write that it shows."""

import argparse
import re
import shlex
import subprocess
import sys

from benchmarks.harness import DOCS

PAGES = DOCS / "benchmarks"


def commands(page: str) -> list[list[str]]:
    """Return the arguments to ``python -m``. A word in capitals stands for something only you can give."""
    text = (PAGES / f"{page}.md").read_text(encoding="utf-8")
    found = (shlex.split(line) for line in re.findall(r"python -m (benchmarks\.[^`#\n]+)", text))
    return [words for words in found if "--write" in words]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", choices=sorted(path.stem for path in PAGES.glob("*.md")))
    for words in commands(parser.parse_args().page):
        shown = f"python -m {shlex.join(words)}"
        if missing := [word for word in words if word.isupper()]:
            print(f"Skipped, since it needs your {missing[0]}: {shown}", flush=True)
            continue
        print(shown, flush=True)
        subprocess.run([sys.executable, "-m", *words], cwd=DOCS.parent, check=True)


if __name__ == "__main__":
    main()
