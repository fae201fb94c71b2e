"""Writing a point's values into a solver's input files and arguments."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlearn._support.text import encoding_of
from uqlearn._support.typing import FloatArray
from uqlearn.exceptions import SetupError

# Doubled braces, because SPICE, OpenFOAM and shells all give {name} or ${name} a meaning of their own.
_PLACEHOLDER = re.compile(r"\{\{[ \t\xa0]*([^{}\r\n]+?)[ \t\xa0]*\}\}")
# CalculiX and Abaqus read so many characters of a field.
_LONGEST_FIELD = 20
_FITTED = re.compile(r"fit([0-9]+)")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?([1-9][0-9]*)")
# A format is too coarse if it moves a value by this share of the largest, or by that of their spread among
# at least so many.
_OF_LARGEST, _OF_SPREAD, _MANY_VALUES = 0.01, 0.5, 10


@dataclass(frozen=True)
class Template:
    """Text with placeholders. All around them is written back byte for byte."""

    text: str
    encoding: str = "utf-8"

    @classmethod
    def of_bytes(cls, data: bytes) -> Self:
        encoding = encoding_of(data)
        try:
            return cls(data.decode(encoding), encoding)
        except UnicodeDecodeError:
            return cls(data.decode("latin-1"), "latin-1")

    def placeholders(self, names: Collection[str]) -> set[tuple[str, str]]:
        """Return the name and the format in each placeholder."""
        return {_split(match[1], names) for match in _PLACEHOLDER.finditer(self.text)}

    def insertions(self, values: Mapping[str, float | str]) -> list[str]:
        """Return the texts that take the placeholders' places."""
        placeholders = sorted(self.placeholders(values))
        return [_spell(values[name], style, True) for name, style in placeholders if name in values]

    def fill(self, values: Mapping[str, float | str], *, exact: bool = True) -> str:
        """Replace the placeholders that name an input. Unless `exact`, a long number loses digits."""

        def replacement(match: re.Match[str]) -> str:
            name, style = _split(match[1], values)
            if name not in values:
                return match[0]
            try:
                return _spell(values[name], style, exact)
            except ValueError as error:
                raise SetupError(f"The placeholder {match[0]} cannot be filled: {error}.") from None

        return _PLACEHOLDER.sub(replacement, self.text)


def _split(text: str, names: Collection[str]) -> tuple[str, str]:
    """Part a name from its format. An input's name may itself hold colons."""
    cuts = [
        (text, ""),
        *((text[:at].rstrip(" \t\xa0"), text[at + 1 :]) for at in range(len(text))[::-1] if text[at] == ":"),
    ]
    return next((cut for cut in cuts if cut[0] in names), cuts[-1])


def _spell(value: float | str | list[float], style: str, exact: bool = False) -> str:
    if isinstance(value, list):
        return "\n".join(_spell(each, style, exact) for each in value)
    if fitted := _FITTED.fullmatch(style):
        width = int(fitted[1])
        return (value if isinstance(value, str) else _within(float(value), width)).rjust(width)
    if isinstance(value, str | int):
        return format(value, style)
    if not style:
        # The shortest digits that give the same float back, always with a point: without one, a Fortran
        # format inserts its own and YAML reads a string.
        text = re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
        # A reader that stops short loses only last digits, unless an exponent comes after them.
        return (
            text
            if exact or len(text) <= _LONGEST_FIELD or "e" not in text
            else _with_exponent(value, _LONGEST_FIELD)
        )
    if not style.endswith("d"):
        return format(value, style)
    if not value.is_integer():
        raise ValueError(f"{value!r} is not a whole number")
    return format(int(value), style)


def _with_exponent(value: float, width: int) -> str:
    texts = (re.sub(r"(e[-+])0", r"\1", f"{value:#.{digits}e}") for digits in range(16, -1, -1))
    return next((text for text in texts if len(text) <= width and math.isfinite(float(text))), "")


def _within(value: float, width: int) -> str:
    """Return the most digits that fit, with a point, and with an exponent only where that keeps more."""
    plain = (f"{value:#.{decimals}f}" for decimals in range(width, -1, -1))
    texts = [next((text for text in plain if len(text) <= width), ""), _with_exponent(value, width)]
    best = min(filter(None, texts), key=lambda text: abs(float(text) - value), default="")
    if not best or abs(float(best) - value) > abs(value) / 2:
        raise ValueError(f"{value!r} does not fit in {width} characters")
    return best


def misfit(name: str, style: str, column: FloatArray) -> str | None:
    """Say how a format would spoil these values, if it would."""
    values = np.unique(column)
    if not style or _FITTED.fullmatch(style) or (style.endswith("d") and not _WIDTH.match(style)):
        return None
    values = values[:: -(-len(values) // 256)].tolist() + values[-1:].tolist()
    texts, width = [_spell(value, style) for value in values], _WIDTH.match(style)
    start, remedy = f"The format of {name!r}", "{{" + f"{name}:fit{width[1] if width else 12}" + "}}"
    if width and len(longest := max(texts, key=len)) > int(width[1]):
        return (
            f"{start} overflows: {longest!r} is wider than its {width[1]} columns, and shifts what follows. "
            f"Write {remedy}, which always fits."
        )
    try:
        errors = np.abs(np.array(texts, dtype=float) - values)
    except ValueError:
        return None
    spread = np.std(values) if len(values) > _MANY_VALUES else np.inf
    if errors.max() > min(_OF_LARGEST * np.abs(values).max(), _OF_SPREAD * spread):
        worst = errors.argmax()
        return f"{start} loses digits: {values[worst]:.8g} is written as {texts[worst]!r}. Write {remedy}."
    return None
