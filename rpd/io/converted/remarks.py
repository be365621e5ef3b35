"""Notes that each name all the elements that they hold for."""

from collections import defaultdict

from rpd.errors import listed


class Remarks:
    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, sentence: str, subject: object) -> None:
        """`sentence` has {} where its subjects go."""
        self._subjects[sentence][str(subject)] = None

    def notes(self) -> list[str]:
        return [sentence.format(listed(names, 3)) for sentence, names in self._subjects.items()]
