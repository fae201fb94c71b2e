"""Text that can be printed in any code page, as a log file on Windows needs."""

import sys
from collections.abc import Iterator
from typing import Any

_SIGNS = str.maketrans(
    {"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "×": "*", "·": "*", "−": "-", "–": "-", "—": "--"}
    | {"²": "^2", "³": "^3", "…": "...", "→": "->", "∞": "inf", "√": "sqrt"}
)


def plain_signs(text: str) -> str:
    """Spell mathematical signs in ASCII. An object cannot know which file it is being printed to."""
    return text if text.isascii() else text.translate(_SIGNS)


def encodable(text: str) -> str:
    """Escape the letters, of a user's names for instance, that standard output would refuse."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


def _printed(self: object) -> str:
    return encodable(plain_signs(repr(self)))


def _printed_error(self: BaseException) -> str:
    # An error may quote a user's file, so its signs stay as they are wherever they can.
    return encodable(BaseException.__str__(self))


def _classes_of(package: str) -> Iterator[Any]:
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package}."):
            members = vars(module).values()
            yield from (each for each in members if isinstance(each, type) and each.__module__ == name)


def make_printable(package: str) -> None:
    """Give a `str` that any log takes to each class of a package that has none of its own.

    Done for all at once, so that a new result cannot fail at the line that prints it, after its runs are
    paid for. `repr` keeps its signs, for consoles and notebooks.
    """
    for cls in _classes_of(package):
        if cls.__str__ is BaseException.__str__:
            cls.__str__ = _printed_error
        elif cls.__str__ is object.__str__ and cls.__repr__ is not object.__repr__:
            cls.__str__ = _printed
