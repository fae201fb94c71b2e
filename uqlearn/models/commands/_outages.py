"""Telling a fault of the machine, the licence or the installation from a run's own failure."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from uqlearn._support.text import encoding_of

# What shells and launchers return for a program that they cannot find, or cannot start.
_NOT_STARTED = (126, 127, 9009)
# What Windows returns for a program that it could not load.
_NOT_LOADED = {
    0xC000007B: "it or one of its DLLs is for another kind of processor, or damaged",
    0xC0000135: "a DLL that it needs was not found",
    0xC0000138: "a DLL that it needs is of another version",
    0xC0000139: "a DLL that it needs is of another version",
    0xC0000142: "a DLL that it needs could not be initialised",
    0xC0150002: "a run-time library that it needs is not installed",
}
_TROUBLE = (
    r"(?:fail|error|unable|cannot|can't|could not|couldn't|denied|expired|unavailable|not available|not found"
    r"|no such|invalid|exceeded|reached|in use|is down|not respond|unreachable|timed out)"
)
_LICENCE = r"(?:licen[cs](?:e|es|ing|ed)\b|flexlm|flexnet|lmgrd)"
_SIGNS = (
    rf"{_LICENCE}.*\b{_TROUBLE}|\b{_TROUBLE}.*{_LICENCE}|\bno (?:\w+ ){{0,2}}{_LICENCE}",
    rf"\b(?:wait|queu)\w* (?:\w+ ){{0,3}}{_LICENCE}",
    r"command not found|is not recognized as an internal|error while loading shared libraries",
    r"execve?p?\(\).*no such file|unable to (?:find|launch) the specified|execvp error",
    r"python[\d.]*: can't open file|no module named",
    r"connection (?:refused|timed out)|network is unreachable|no route to host|could not resolve host",
    r"stale (?:nfs )?file handle|input/output error|no space left on device|disk quota exceeded",
    r"unable to contact slurm|unable to allocate resources|cannot connect to the docker daemon",
)
KNOWN_SIGNS = re.compile("|".join(_SIGNS), re.IGNORECASE)
_ABOUT_A_LICENCE = re.compile(_LICENCE, re.IGNORECASE)
_GRANTED = re.compile(
    rf"^(?!.*\b(?:no|not|never)\b)(?=.*{_LICENCE}).*\b(?:checked out|granted|acquired|obtained|succe)",
    re.IGNORECASE,
)
# What a solver that went on to work may have said on the way: a banner, a count, or a way round a fault.
_PASSING = re.compile(
    rf"licen[cs]ed (?:to|under)\b|\b(?:no|0|without) errors?\b|^(?!.*\b(?:all|already)\b).*\d.*\bin use"
    rf"|\binstead\b|falling back|\boptional\b|^(?!.*{_LICENCE})\W*(?:\w*warning|note|info)\b"
    rf"|^(?!.*\b{_TROUBLE}).*\b(?:wait|queu)",
    re.IGNORECASE,
)
# So many last lines are what a run ended on, and count however they are put.
_LAST_LINES = 8
# A longer line is searched in pieces, since the time of a search grows with the square of its length.
_LONGEST_LINE = 1000
_LOG_SUFFIXES = frozenset({".log", ".err", ".out", ".msg", ".sta", ".dat", ".lis", ".f06", ".prt", ".txt"})
# A larger file beside the output holds results, and would take minutes to search.
_LARGEST_LOG = 2**25


def logs_in(folder: Path, given: Sequence[Path], templates: Iterable[str]) -> list[Path]:
    """Return the logs that a program wrote in its folder, as against the files that it was given."""
    sources, filled = {source.name: source for source in given}, {folder / name for name in templates}

    def was_given(path: Path) -> bool:
        top, *rest = path.relative_to(folder).parts
        return path in filled or (top in sources and sources[top].joinpath(*rest).exists())

    logs = (path for path in folder.rglob("*") if path.suffix.lower() in _LOG_SUFFIXES or path.stem == "log")
    written = (path for path in logs if path.is_file() and not was_given(path))
    # A solver that timed out may still be clearing its files away.
    with suppress(OSError):
        return sorted(path for path in written if path.stat().st_size <= _LARGEST_LOG)
    return []


def _lines(path: Path) -> Iterator[str]:
    """Read a file of any size in little memory. One that cannot be read says nothing."""
    with suppress(OSError):
        if not path.is_file():
            return
        with path.open("rb") as file:
            encoding = encoding_of(file.read(_LONGEST_LINE))
        with path.open(encoding=encoding, errors="replace") as text:
            while line := text.readline(_LONGEST_LINE):
                if line.strip():
                    yield line.strip()


def _sign_in(path: Path, signs: re.Pattern[str]) -> str | None:
    """Return the first line that speaks of a fault which the program did not get over."""
    standing: dict[bool, str] = {}
    last = deque[str](maxlen=_LAST_LINES)
    for line in _lines(path):
        is_sign, is_licence = signs.search(line), bool(_ABOUT_A_LICENCE.search(line))
        last.append(line if is_sign else "")
        # The user's own pattern is taken at its word.
        if is_sign and not (KNOWN_SIGNS.search(line) and _PASSING.search(line)):
            standing.setdefault(is_licence, line)
        elif is_licence and not is_sign and _GRANTED.search(line):
            standing.pop(True, None)
            last = deque((each for each in last if not _ABOUT_A_LICENCE.search(each)), _LAST_LINES)
    return next(filter(None, [*standing.values(), *last]), None)


def sign_of_outage(code: int, files: Iterable[Path], signs: re.Pattern[str] | None) -> str | None:
    """Return what shows that a failed run's point is not to blame, given the files that it wrote."""
    if signs is None:
        return None
    if code in _NOT_STARTED:
        return f"exit code {code} means that a program could not be found or started"
    # A launcher may pass the code on as a signed number.
    if cause := _NOT_LOADED.get(code % 2**32):
        return f"exit code {code} means that Windows could not start it, as {cause}"
    for path in dict.fromkeys(files):
        if line := _sign_in(path, signs):
            return f"it wrote {line!r:.200} in {path.name}"
    return None
