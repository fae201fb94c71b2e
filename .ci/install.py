"""Install the project with one extra, less the optional packages that have no wheel for this Python."""

import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
# No test runs without these.
RUNNERS = ("pytest", "hypothesis")
WHEELS_ONLY = "--only-binary=:all:"


def requirements(extra: str) -> Iterator[str]:
    for line in EXTRAS[extra]:
        if own := re.fullmatch(r"uqlearn\[(.*)\]", line):
            yield from (each for name in own[1].split(",") for each in requirements(name))
        else:
            yield line


def install(*arguments: str, needed: bool = False) -> bool:
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    return subprocess.run(command, cwd=ROOT, check=needed).returncode == 0


def main(extra: str) -> None:
    if install(WHEELS_ONLY, "--editable", f".[{extra}]"):
        return
    print("Trying the optional packages one at a time.", flush=True)
    wanted = list(requirements(extra))
    install("--editable", ".", *(line for line in wanted if line.startswith(RUNNERS)), needed=True)
    for line in wanted:
        if not install(WHEELS_ONLY, line):
            print(f"NOT INSTALLED: {line}. The tests that need it are skipped.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
