"""The lines of a .con file, each read word by word."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rpd.errors import InputError, did_you_mean
from rpd.io.tables.names import visible

_COMMENT = re.compile(r"[/!#]|@!|COM(MENT)?(\W|$)", re.IGNORECASE)
_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")  # as word processors type them
# Labels are made of bus names, which may hold a quote. So only one before a gap closes them.
_WORD = re.compile(r"""[ ,]*(?:(['"])(.*?)\1(?=[ ,/!]|$)|([^ ,/!'"][^ ,/]*)|(['"]))""")
_BARE_LABEL = re.compile(r"""(CONTINGENCY) ([^ '"/!]\S*)""", re.IGNORECASE)
_LONGEST_LINE = 2000
_SHOWN = 40  # characters of a word that a message quotes


class _Word(NamedTuple):
    text: str
    quoted: bool = False


class Line:
    """Methods that return a word also pass over it."""

    def __init__(self, text: str, name: str, number: int) -> None:
        self.place = f"line {number}"
        self.where = f"{name}, {self.place}"
        if len(text) > _LONGEST_LINE:
            raise self.error("it is too long for a command. Check that this is a .con file.")
        self._words, self._next = list(self._split(text)), 0

    def _split(self, text: str) -> Iterator[_Word]:
        position = 0
        if found := _BARE_LABEL.match(text):  # a slash within it starts no comment
            yield from map(_Word, found.groups())
            position = found.end()
        while found := _WORD.match(text, position):
            if found[4]:
                raise self.error("a quote is not closed. Close it, or check for a cut-off line.")
            yield _Word(found[3]) if found[3] else _Word(found[2].strip(), quoted=True)
            position = found.end()

    def __bool__(self) -> bool:
        return bool(self._words)

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.where}: {complaint}")

    def peek(self) -> str:
        """The next word as a keyword; '' if it is quoted or there is none."""
        rest = self._words[self._next :]
        return rest[0].text.upper() if rest and not rest[0].quoted else ""

    def take(self, *keywords: str) -> bool:
        taken = self.peek() in keywords
        self._next += taken
        return taken

    def word(self, what: str) -> str:
        if self._next == len(self._words):
            raise self.error(f"it ends where {what} should follow. Complete it.")
        self._next += 1
        if not (text := self._words[self._next - 1].text):
            raise self.error(f"there are empty quotes in place of {what}. Fill them in.")
        return text

    def expect(self, *keywords: str, why: str = "") -> str:
        """`why` is the remedy, where there is a better one than to use a keyword."""
        keyword, first = self.peek(), self._next == 0
        if self.take(*keywords):
            return keyword
        choice = " or ".join(filter(None, [", ".join(keywords[:-1]), keywords[-1]]))
        text = self.word(choice)[:_SHOWN]
        hint = did_you_mean(text, map(str.lower, keywords))
        cause = (
            f"the command '{text}' is not known here" if first else f"'{text}' is not known here"
        )
        raise self.error(f"{cause}. {why}" if why else f"{cause}.{hint} Write {choice}.")

    def bus(self) -> int:
        self.take("BUS")
        text = self.word("a bus number")
        if not re.fullmatch(r"[0-9]{1,15}", text):
            raise self.error(f"'{text[:_SHOWN]}' is no bus number. Give buses by their numbers.")
        return int(text)

    def label(self, commands: Collection[str]) -> str:
        """The rest of the line. After a quoted label, that is only a description."""
        first, rest = self._words[self._next :][:1], self._words[self._next + 1 :]
        label = self.word("its label")
        bare = [word.text.upper() for word in rest if not word.quoted]
        if "BUS" in bare and any(word in commands for word in bare):
            raise self.error("a command follows the label. Put it on a line of its own.")
        return label if first[0].quoted else " ".join([label, *(word.text for word in rest)])

    def finish(self) -> None:
        if rest := self._words[self._next :]:
            raise self.error(
                f"'{rest[0].text[:_SHOWN]}' is not expected after the command. Remove it, or put "
                "'/' before a comment."
            )


def lines_of(text: str, name: str) -> Iterator[Line]:
    """Those that hold a command."""
    for number, typed in enumerate(text.split("\n"), 1):
        plain = visible(typed).translate(_QUOTES)
        if not _COMMENT.match(plain) and (line := Line(plain, name, number)):
            yield line
