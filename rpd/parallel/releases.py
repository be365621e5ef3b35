"""Why the runs that another release saved cannot be resumed. Unless a reason is here, they can.

A release that corrects what a study computes adds a `Correction`.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from rpd import __version__
from rpd.core.study import StudyRecord
from rpd.parallel.fingerprint import is_of_first_release


@dataclass(frozen=True)
class Resumption:
    """A study that is asked to resume."""

    study: str
    """The name of its function."""
    fingerprint: Mapping[str, Any]
    changed: Collection[str]
    """The keys of `fingerprint` that differ from the saved ones."""


@dataclass(frozen=True)
class Correction:
    release: str
    """The first that has it."""
    what: str
    """It follows the words 'rpd 0.2.0'."""
    spoils: Callable[[Resumption], bool]
    """Whether the items that an earlier release saved for this study are wrong."""


_NETWORKS = {"network", "other_network", "data"}
"""The keys under which studies put their cases in a fingerprint."""


def _read_otherwise(resumed: Resumption) -> bool:
    return bool(_NETWORKS.intersection(resumed.changed))


def _starts_from_reactive_limits(resumed: Resumption) -> bool:
    inputs = resumed.fingerprint
    own_search = resumed.study == "reactive_dispatch" and inputs["method"] in ("hybrid", "nlp")
    if not (own_search or resumed.study == "reactive_schedule"):
        return False
    return "q-limits" not in inputs["ignore"]


CORRECTIONS = (
    Correction(
        "0.2.0",
        "corrects how DC links, limits and the topology of RAW files are read, and the network is "
        "not the one that the runs were made for",
        _read_otherwise,
    ),
    Correction(
        "0.2.0",
        "starts from the state with reactive limits, and lets a generator that is no control "
        "stand at its limit",
        _starts_from_reactive_limits,
    ),
)


def objection(
    release: str,
    study: StudyRecord,
    saved: Mapping[str, Any],
    fingerprint: Mapping[str, Any],
    changed: Collection[str],
) -> str:
    """Why `study` cannot use the runs of `release`, whose inputs were `saved`. Mostly empty."""
    if _number(release) > _number(__version__):
        return "that release is newer, and may compute them differently"
    if set(changed) - _NETWORKS - {"algorithm"}:
        return ""  # the user has changed an input, which is the first thing to say
    lacks_swarm = "algorithm" in changed and "algorithm" not in saved
    if lacks_swarm or (changed and is_of_first_release(saved)):
        return (
            "they are of the first release with that number, which prepared networks and swarms "
            "differently"
        )
    resumed = Resumption(study.name, fingerprint, changed)
    return "; ".join(
        f"rpd {correction.release} {correction.what}"
        for correction in CORRECTIONS
        if _number(release) < _number(correction.release) and correction.spoils(resumed)
    )


def _number(release: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", release)[:3]))
