"""When two spellings are one name, and when they are too alike to be taken for two."""

import re
from unicodedata import normalize

_INVISIBLE_RANGES = (
    *((0x00, 0x08), (0x0E, 0x1A), (0x7F, 0x7F)),  # control codes
    *((0xAD, 0xAD), (0x200B, 0x200D), (0x2060, 0x2064), (0xFEFF, 0xFEFF)),  # of no width
    *((0x61C, 0x61C), (0x200E, 0x200F), (0x202A, 0x202E), (0x2066, 0x2069)),  # of direction
)
INVISIBLE = "".join(chr(code) for low, high in _INVISIBLE_RANGES for code in range(low, high + 1))
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_WITHOUT_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))
_DASHES = re.compile("[\u2010-\u2015\u2212]")


def visible(text: str) -> str:
    """What a reader sees of a text. Spellings that agree in this are one name."""
    return " ".join(normalize("NFC", text.translate(_WITHOUT_INVISIBLE)).split())


def is_total(name: str) -> bool:
    """Whether this is what spreadsheets call a row of sums."""
    return likeness(name).replace("_", "") in ("total", "totals", "grandtotal", "sum")


def likeness(name: str, *, guessed: bool = False) -> str:
    """A key that ignores small typing differences: case, spaces, the kind of dash, a final stop.

    Where the encoding is `guessed`, an odd letter in a Latin name may be a stray byte.
    """
    name = _TERMINAL_COLOUR.sub("", name)
    if guessed:
        latin = name.encode("ascii", errors="ignore").decode()
        if sum(map(str.isalpha, latin)) >= len(name) - len(latin):
            name = latin
    key = _DASHES.sub("-", normalize("NFKC", visible(name)).casefold()).rstrip(".:")
    return re.sub(r"(?<!\d) | (?!\d)", "", key)  # '1 12' is not '11 2'
