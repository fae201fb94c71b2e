"""Telling a fault of the machine, the licence or the installation from a run's own failure."""

import re
from collections.abc import Iterable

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
    r"command not found|is not recognized as an internal|error while loading shared libraries",
    r"execve?p?\(\).*no such file|unable to (?:find|launch) the specified|execvp error",
    r"python[\d.]*: can't open file|no module named",
    r"connection (?:refused|timed out)|network is unreachable|no route to host|could not resolve host",
    r"stale (?:nfs )?file handle|input/output error|no space left on device|disk quota exceeded",
    r"unable to contact slurm|unable to allocate resources|cannot connect to the docker daemon",
)
KNOWN_SIGNS = re.compile("|".join(_SIGNS), re.IGNORECASE)


def sign_of_outage(code: int, lines: Iterable[str], signs: re.Pattern[str] | None) -> str | None:
    """Return what shows that a failed run's point is not to blame, given the last lines that it wrote."""
    if signs is None:
        return None
    if code in _NOT_STARTED:
        return f"exit code {code} means that a program could not be found or started"
    # A launcher may pass the code on as a signed number.
    if cause := _NOT_LOADED.get(code % 2**32):
        return f"exit code {code} means that Windows could not start it, as {cause}"
    return next((f"it wrote {line.strip()!r:.200}" for line in lines if signs.search(line[:1000])), None)
