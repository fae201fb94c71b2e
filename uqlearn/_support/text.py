"""Decoding the files that solvers and spreadsheets write."""

import codecs
import re

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SNIFFED_BYTES = 4096
_STRAY = re.compile("[\udc80-\udcff]+")


def encoding_of(data: bytes) -> str:
    """Name the encoding that a file marks or shows; Latin-1, which takes any byte, stands for code pages."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In unmarked UTF-16, every other byte of Latin text is zero.
    start = data[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def _as_windows_text(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def read_text(data: bytes) -> str:
    """Return a solver's output without byte-order marks, and with every line ending in a plain newline."""
    encoding = encoding_of(data)
    if encoding in ("utf-8", "latin-1"):
        # Logs mix encodings, and one stray byte must not garble a UTF-8 label or minus sign elsewhere.
        text = _STRAY.sub(_as_windows_text, data.decode("utf-8", errors="surrogateescape"))
    else:
        text = data.decode(encoding, errors="replace")
    text = text.replace("\ufeff", "")
    # The search for one character is many times faster than that for two.
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n") if "\r" in text else text
    return text
