"""What one cell holds: a number in any usual spelling, a mark for a missing value, or text."""

import math
import re
from numbers import Real
from typing import Any

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "none", "null", "missing", "<na>"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#wert!", "#num!", "#ref!", "#name?"}
)
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"""(?P<sign>[+-]?)[ ]?(?P<digits>[0-9][0-9.,' ]*(?<![' ])|[.,][0-9]+)
        (?:[eEdDqQ](?P<exponent>[+-]?[0-9]+)|(?P<bare>[+-][1-3][0-9]{2}))?[ ]?(?P<percent>%)?""",
    re.VERBOSE,
)
_PLAIN: dict[int, Any] = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)
# East Asian input methods write digits and marks at full width.
_PLAIN |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SHAPES = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{other}' ])(?:[0-9]{{2,3}}(?P=group))*[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
# Most cells are like this, and are numbers under some decimal mark with no closer look.
_USUAL = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
_LIMIT = re.compile(r"\s*([<≤>≥])=?\s*(.+)")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def readings(text: str) -> dict[str, float]:
    """Return the number that a text spells under each decimal mark that can read it."""
    text = text.translate(_PLAIN).strip().removeprefix("'")
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(".,", -math.inf if text[0] == "-" else math.inf)
    # Accounting programs put the sign last.
    if text.endswith("-") and text[:1].isdigit():
        text = f"-{text[:-1]}"
    if not (match := _NUMBER.fullmatch(text)):
        return {}
    exponent = int((match["exponent"] or match["bare"] or "0")[:9]) - 2 * bool(match["percent"])
    found = {}
    for mark, shape in _SHAPES.items():
        if not (digits := shape.fullmatch(match["digits"])) or (match["bare"] and mark not in digits[0]):
            continue
        if not (digits["group"] and (match["exponent"] or match["bare"])):
            plain = re.sub(f"[^0-9{mark}]", "", digits[0]).replace(mark, ".")
            found[mark] = float(f"{match['sign']}{plain}e{exponent}")
    return found


def read_number(cell: Any) -> float | None:
    """Return a cell as a number with a decimal point: NaN if it is missing, None if it is neither."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        found = readings(cell)
        return found.get(".") if "," not in cell or "," not in found else None
    return float(cell) if isinstance(cell, Real) or type(cell).__name__ in ("bool", "Decimal") else None


def censoring_of(cell: Any) -> tuple[int, str]:
    """Return −1 for an entry such as "<0.5", 1 for ">1e7" and 0 for any other, with its number's text."""
    if isinstance(cell, str) and (match := _LIMIT.fullmatch(cell)) and readings(match[2]):
        return -1 if match[1] in "<≤" else 1, match[2]
    return 0, cell


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number or a limit, in any spelling."""
    if isinstance(cell, str):
        return bool(_USUAL.fullmatch(cell) or readings(censoring_of(cell)[1]))
    return isinstance(cell, Real) and not is_missing(cell)


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else is_missing(cell)
