"""When two spellings are one name, and when they are too alike to be taken for two."""

import re
from unicodedata import normalize

# Soft hyphen, zero-width characters, marks of direction, byte-order mark, and control codes.
INVISIBLE = "".join(
    map(
        chr,
        (
            *(*range(9), *range(0xE, 0x1C), 0x7F, 0xAD, 0x34F, 0x61C, 0x180E),
            *(*range(0x200B, 0x2010), *range(0x202A, 0x202F), *range(0x2060, 0x206A)),
            *(*range(0xFE00, 0xFE10), 0xFEFF),
        ),
    )
)
_WITHOUT_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))
_DASHES = re.compile("[\u2010-\u2015\u2212]")


def visible(text: str) -> str:
    """What a reader sees of a text. Spellings that agree in this are one name."""
    return " ".join(normalize("NFC", text.translate(_WITHOUT_INVISIBLE)).split())


def likeness(name: str, *, guessed: bool = False) -> str:
    """A key that slips of the hand leave alone: case, spaces, the kind of dash, a final stop.

    Where the encoding is `guessed`, an odd letter in a Latin name may be a stray byte.
    """
    if guessed:
        latin = name.encode("ascii", errors="ignore").decode()
        if sum(map(str.isalpha, latin)) >= len(name) - len(latin):
            name = latin
    key = _DASHES.sub("-", normalize("NFKC", visible(name)).casefold()).rstrip(".:")
    return re.sub(r"(?<!\d) | (?!\d)", "", key)  # '1 12' is not '11 2'
