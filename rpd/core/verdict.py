"""What a result comes to, in the order in which an engineer asks."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

LABELS = {
    "headline": "Verdict",
    "worst": "Worst",
    "answer": "Result",
    "before": "Before",
    "advice": "Next",
}
"""The texts of a verdict in their order, and what a report calls them."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Each text is whole sentences, or empty. Commands in them stand between backticks."""

    holds: bool | None
    """Whether the limits hold; None if the study judges none."""
    headline: str
    """That in words; or else the main figure."""
    worst: str = ""
    """The worst violations, each with its name and size."""
    answer: str = ""
    before: str = ""
    """How the limits stood before the study changed anything."""
    advice: str = ""
    """What to do next."""
    buses: tuple[int, ...] = ()
    """Those that the texts name. The map points them out."""

    def parts(self) -> dict[str, str]:
        """The texts that are not empty, by their field's name."""
        return {name: text for name in LABELS if (text := getattr(self, name))}

    def __str__(self) -> str:
        return " ".join(self.parts().values())


def short_name(inputs: Mapping[str, Any]) -> str:
    """The case for a sentence or a title: of a long path, only the file's name."""
    case = str(inputs.get("case", "the case"))
    path = PureWindowsPath(case)  # it knows both kinds of slash
    return path.name if len(case) > 30 and path.suffix else case


def sentences(*texts: str) -> str:
    """Joined, without the empty ones."""
    return " ".join(text for text in texts if text)
