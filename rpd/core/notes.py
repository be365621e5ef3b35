"""The two ranks of a result's notes: warnings, which may change the answer, and the rest.

A note is a warning unless it is marked as `Info`, so one that nobody ranked is never buried.
"""

from collections.abc import Collection, Iterable

from rpd.errors import listed

INFORMING = "rpd_informing"
"""The key under which a saved net lists those of its notes that only inform."""


class Info(str):
    """A note that only informs: the answer is right, whatever the reader makes of it."""

    __slots__ = ()

    def format(self, *args: object, **kwargs: object) -> "Info":
        return Info(super().format(*args, **kwargs))


def note_on(items: Collection[object], sentence: str, most: int = 4) -> list[str]:
    """The sentence with the first `most` items in place of its {}, or no note without items."""
    return [sentence.format(listed(items, most))] if len(items) else []


def ranked(notes: Iterable[str], informing: Collection[str]) -> dict[str, tuple[str, ...]]:
    """A result's fields `notes` and `warnings`, as plain strings and without repeats."""
    texts = list(dict.fromkeys(map(str, notes)))
    warnings = tuple(text for text in texts if text not in informing)
    rest = tuple(text for text in texts if text in informing)
    return {"notes": warnings + rest, "warnings": warnings}
