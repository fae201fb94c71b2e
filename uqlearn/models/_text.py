"""Decoding the files that solvers read and write."""

import codecs

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SNIFFED_BYTES = 4096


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


def read_text(data: bytes) -> str:
    """Return a solver's output without byte-order marks, and with every line ending in a plain newline."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
