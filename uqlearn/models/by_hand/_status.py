"""What people write beside a run to say how it went. Only words known to mean success count as it."""

import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any

from uqlearn.models.commands._outages import KNOWN_SIGNS
from uqlearn.tables import is_missing, read_number


class Verdict(IntEnum):
    """Where several cells speak of one run, the highest counts."""

    FINISHED = 0
    WAITING = 1
    UNCLEAR = 2
    FAILED = 3


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_FAILED = _pattern(
    r"fail|error|crash|diverg|abort|timed? ?out|\bkilled|segfault|segmentation fault|out of memory"
    r"|(?:\b(?:no|not|non|un|never|nicht)|n['’]t)[ -]?[ck]onv|fehler|fehlgeschlagen|erreur|[ée]chec|^x$|^\*+$"
)
# A solver's summary names what did not happen: "no errors", "0 failed", "Errors: 0", "error-free".
_DENIED = _pattern(
    r"(?:\b(?:no|none|not|without|zero)|(?:^|(?<=[,;:(])) ?\b0) (?:fatal )?"
    r"(?:fail|error|crash|diverg|abort|time ?out|warning)\w*"
    r"|(?:fail|error|crash|warning|exit|return)\w*(?: code| count| status)?"
    r"(?:[ :=]+(?:0|none|false)(?![\w]|[.,]\d)|[ -]free)"
)
_WAITING = _pattern(
    r"\b(?:pending|running|queued|waiting|(?:re)?submitted|to ?do|tbd|in progress|withdrawn|redo|re-?run"
    r"|not (?:yet|started|run|done))\b"
)
# Beside a word of failure, these say that it may be a thing of the past.
_MENDED = _pattern(r"(?<!not )\b(?:ok|fixed|mended|resolved|re-?ran|retried|now)\b")
_SUCCESS = _pattern(
    r"\b(?:ok(?:ay)?|done|finished|completed?|converged|success(?:ful(?:ly)?)?|succeeded|pass(?:ed)?|good|fine"
    r"|valid|solved|checked|verified|normal(?:ly)?|fertig|erfolgreich|konvergiert|termin[ée]|convergé)\b|[✓✔]"
)
# What may stand beside a word of success without casting doubt on it.
_HARMLESS = _pattern(
    r"\b(?:on|by) (?!mistake|error|accident|hold)[\w.-]+"
    r"|\b(?:in|after) [\d.,:]+ ?(?:iter\w*|steps?|increments?|s|sec\w*|min\w*|h|hours?)\b"
    r"|\b(?:at )?(?:\d+[-./]\d+[-./]\d+|\d+:\d\d(?::\d\d)?)"
    r"|\b(?:run|job|analysis|solution|all|and|with|termination)\b|[\s.,;:()!-]"
)
_YES, _NO = _pattern(r"y|yes|true|ja|oui|wahr|vrai"), _pattern(r"n|no|false|nein|non|falsch|faux")

# Headers, by what a yes or a number other than 0 means under them.
_NEUTRAL = _pattern(
    r"\b(?:status|statut|stato|estado|outcome|verdict)\b|^(?:(?:run|job|solver) )?(?:state|état)$"
)
_BAD_IF_SET = _pattern(
    r"^(?:(?:run|job|solver) )?(?:errors?|err|fehler|erreur|crashed|diverged|aborted|failed)"
    r"(?: (?:code|flag|message|msg|text))?$|^(?:exit|return) ?(?:code|status)$"
)
_GOOD_IF_SET = _pattern(
    r"^(?:(?:run|job|solver|is|has) )?"
    r"(?:converged|convergence|success(?:ful)?|finished|completed?|done|ok|valid)$"
)
# Under these, the answer may be about the structure and not about the run.
_TWO_FACED = _pattern(r"failed|ok|valid")


def read_words(text: str) -> Verdict:
    """Return what a text says of a run."""
    text = " ".join(text.replace("_", " ").split())[:1000]
    rest = _DENIED.sub("", text)
    # A licence or a disk that gave out is not the point's failure.
    if KNOWN_SIGNS.search(rest):
        return Verdict.UNCLEAR
    if _FAILED.search(rest):
        doubted = _WAITING.search(rest) or _MENDED.search(rest) or "?" in rest
        return Verdict.UNCLEAR if doubted else Verdict.FAILED
    if _WAITING.search(rest):
        return Verdict.UNCLEAR if _SUCCESS.search(_WAITING.sub("", rest)) else Verdict.WAITING
    is_affirmed = rest != text or _SUCCESS.search(rest)
    return (
        Verdict.FINISHED if is_affirmed and not _HARMLESS.sub("", _SUCCESS.sub("", rest)) else Verdict.UNCLEAR
    )


def _header(label: Any) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(label))
    return " ".join(re.findall(r"[^\W\d_]+", spaced))


def status_columns(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that head a column about how the runs went."""
    kinds = _NEUTRAL, _BAD_IF_SET, _GOOD_IF_SET
    return [label for label in labels if any(kind.search(_header(label)) for kind in kinds)]


def _read_cell(label: Any, cell: Any) -> Verdict:
    text, header = str(cell).strip(), _header(label)
    if text in ("<NA>", "NaT") or (
        is_missing(cell) and text.lower() not in ("?", "missing") and "#" not in text
    ):
        return Verdict.FINISHED
    is_bad, is_good = _BAD_IF_SET.search(header), _GOOD_IF_SET.search(header)
    number = None if is_missing(cell) or _YES.fullmatch(text) or _NO.fullmatch(text) else read_number(cell)
    if number is not None and abs(number) < float("inf") and number % 1 and (is_bad or is_good):
        # An estimate of the error, or a residual.
        return Verdict.FINISHED
    if number is not None and not is_bad and not (is_good and number in (0, 1)):
        return Verdict.UNCLEAR
    if number is not None or _YES.fullmatch(text) or _NO.fullmatch(text):
        is_set = bool(_YES.fullmatch(text) if number is None else number)
        if is_set != bool(is_bad):
            return Verdict.FINISHED
        if header.lower() in ("done", "finished", "complete", "completed"):
            return Verdict.WAITING
        return Verdict.FAILED if (is_bad or is_good) and not _TWO_FACED.fullmatch(header) else Verdict.UNCLEAR
    # Under "done" a cross is as often a tick.
    return Verdict.UNCLEAR if is_good and text.lower() == "x" else read_words(text)


def read_status(cells: Mapping[Any, Any]) -> tuple[Verdict, str]:
    """Return the worst that a row's `status_columns` say, and how they say it."""
    said = [(_read_cell(label, cell), f"{str(cell)!r:.200} under {label!r}") for label, cell in cells.items()]
    return max(said, key=lambda each: each[0], default=(Verdict.FINISHED, ""))
