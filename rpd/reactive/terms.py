"""A part of a dispatch's objective beyond loss, deviation and stability."""

from typing import TYPE_CHECKING, Protocol

from rpd.core.arrays import Floats
from rpd.flow.model import Flows

if TYPE_CHECKING:
    from rpd.reactive.nlp.formulation import Formulation


class Term(Protocol):
    def value(self, settings: Floats, flows: Flows) -> Floats:
        """The term's value for each row of settings, given its power flow by either engine."""

    def formulate(self, point: "Formulation") -> None:
        """Add the term to the program's objective."""
