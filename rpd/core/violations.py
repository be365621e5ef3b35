"""A table of violated limits in words: how many of each kind, and the worst by name and size."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpd.core.labels import Names
from rpd.errors import counted


class _Kind(NamedTuple):
    noun: str
    unit: str
    decimals: int


# In the order in which they are told: excesses of different kinds cannot be compared.
_KINDS = {
    "max_loading_percent": _Kind("overload", "%", 1),
    "min_vm_pu": _Kind("undervoltage", "pu", 4),
    "max_vm_pu": _Kind("overvoltage", "pu", 4),
    **dict.fromkeys(("min_q_mvar", "max_q_mvar"), _Kind("reactive limit", "Mvar", 2)),
    **dict.fromkeys(("min_p_mw", "max_p_mw"), _Kind("active power limit", "MW", 2)),
    **dict.fromkeys(("min_exchange_mvar", "max_exchange_mvar"), _Kind("exchange limit", "Mvar", 2)),
    **dict.fromkeys(("min_angle_degree", "max_angle_degree"), _Kind("angle limit", "degrees", 2)),
    "min_eigenvalue": _Kind("eigenvalue limit", "", 4),
    "min_margin": _Kind("margin limit", "", 4),
}
_OTHER = _Kind("other limit", "", 4)
_ORDER = [*dict.fromkeys(_KINDS.values()), _OTHER]
_MOST_KINDS = 3  # whose worst is named; more would bury the first


class Breaches:
    """Of a table with `limit`, `element`, `index`, `bus`, `value` and `bound`; it may be empty.

    `network` is a result's sketch, for the names. With each `when`, a row's text ends in that
    column's value, if it has one, after the word that `when` gives: ("after", "outage").
    """

    def __init__(
        self,
        violations: pd.DataFrame,
        network: Mapping[str, Any] | None = None,
        *when: tuple[str, str] | None,
    ) -> None:
        self._names, self._when = Names(network), [pair for pair in when if pair]
        self._by_kind: dict[_Kind, pd.DataFrame] = {}
        if len(violations):
            for rank, rows in violations.groupby(_ranks(violations)):
                self._by_kind[_ORDER[rank]] = rows

    def __len__(self) -> int:
        return sum(map(len, self._by_kind.values()))

    def counts(self) -> str:
        """As in '2 overloads and 1 undervoltage'."""
        return _and([counted(len(rows), _noun(kind)) for kind, rows in self._by_kind.items()])

    def worst(self) -> str:
        """A sentence on the worst of each kind."""
        texts = []
        for kind, row in self._worst_rows():
            which = "The" if len(self._by_kind[kind]) == 1 else "The worst"
            verb = "is broken" if kind.noun.endswith("limit") else "is"
            texts.append(f"{which} {kind.noun} {verb} {self._described(row)}.")
        return " ".join(texts)

    def before(self, lead: str = "Before") -> str:
        """A sentence on these as the violations that were there before a study's change."""
        if not len(self):
            return f"{lead}, all limits held."
        kind, row = self._worst_rows()[0]
        worst = f"the worst {_noun(kind)} was" if len(self) > 1 else "that was"
        return f"{lead}, it had {self.counts()}; {worst} {self._described(row)}."

    def buses(self) -> tuple[int, ...]:
        """Those at which `worst` is."""
        return tuple(int(row["bus"]) for _, row in self._worst_rows() if pd.notna(row.get("bus")))

    def _worst_rows(self) -> list[tuple[_Kind, dict[Any, Any]]]:
        worst = []
        for kind, rows in list(self._by_kind.items())[:_MOST_KINDS]:
            excess = (rows["value"] - rows["bound"]).abs().fillna(0).to_numpy(float)
            worst.append((kind, rows.iloc[int(excess.round(9).argmax())].to_dict()))
        return worst

    def _described(self, row: Mapping[str, Any]) -> str:
        when = "".join(f", {word} {row[key]}" for word, key in self._when if pd.notna(row.get(key)))
        where = f"{'in' if row['element'] == 'network' else 'at'} {self._names.element(row)}"
        return f"{where}{when}: {size_text(row)}"


def by_kind(violations: pd.DataFrame) -> pd.DataFrame:
    """Overloads first, then voltages, then the rest; each kind with its worst first."""
    if violations.empty:
        return violations
    excess = (violations["value"] - violations["bound"]).abs().to_numpy(float).round(9)
    return violations.iloc[np.lexsort((-excess, _ranks(violations)))]


def rank_of(limit: str) -> int:
    """Its kind's place in a verdict."""
    return _ORDER.index(_KINDS.get(limit, _OTHER))


def _ranks(violations: pd.DataFrame) -> np.ndarray:
    ranks = {limit: rank_of(limit) for limit in violations["limit"].unique()}
    return violations["limit"].map(ranks).to_numpy()


def noun_of(limit: str) -> str:
    """As in 'overload' or 'broken reactive limit'."""
    return _noun(_KINDS.get(limit, _OTHER))


def _noun(kind: _Kind) -> str:
    return f"broken {kind.noun}" if kind.noun.endswith("limit") else kind.noun


def size_text(row: Mapping[str, Any]) -> str:
    """A violation's `value` and `bound`, as in '152.3 % against 100 %'."""
    kind, value, bound = _KINDS.get(row["limit"], _OTHER), row["value"], row["bound"]
    decimals = kind.decimals
    while decimals < 7 and round(value, decimals) == round(bound, decimals):
        decimals += 1  # a small excess must show
    figures = f"{value:z.{decimals}f}", f"{round(bound, decimals):z.10g}"
    return " against ".join(f"{figure} {kind.unit}".rstrip() for figure in figures)


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
