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

# The keys under which studies put into a fingerprint what they have made of their arguments.
_NETWORKS = ("network", "other_network", "data")
_PROFILES = ("values", "factors")


@dataclass(frozen=True)
class Resumption:
    """A study that is asked to resume."""

    study: str
    """The name of its function."""
    fingerprint: Mapping[str, Any]
    changed: Collection[str]
    """The keys of `fingerprint` that differ from the saved ones."""

    @property
    def cases(self) -> list[Any]:
        values = (self.fingerprint.get(key) for key in _NETWORKS)
        return [value for value in values if hasattr(value, "net")]


@dataclass(frozen=True)
class Correction:
    release: str
    """The first that has it."""
    what: str
    """It follows the words 'rpd 0.2.0'."""
    spoils: Callable[[Resumption], bool]
    """Whether the items that an earlier release saved for this study are wrong."""


def _read_otherwise(resumed: Resumption) -> bool:
    return any(key in resumed.changed for key in _NETWORKS)


def _orders_controllers(resumed: Resumption) -> bool:
    is_own = resumed.fingerprint.get("profiles") in (None, "own")
    return is_own and any(key in resumed.changed for key in _PROFILES)


def _rates_switches(resumed: Resumption) -> bool:
    switches = [case.net.switch for case in resumed.cases if "ratings" not in case.ignore]
    return any((own["closed"] & (own["in_ka"] > 0)).any() for own in switches if "in_ka" in own)


def _has_converters(resumed: Resumption) -> bool:
    return any(case.net.vsc["in_service"].any() for case in resumed.cases)


def _has_standard_volt_watt(resumed: Resumption) -> bool:
    curves = [resumed.fingerprint.get("volt_watt")]
    curves += [curve for case in resumed.cases for curve in case.net.sgen.get("volt_watt", ())]
    return any(str(curve).casefold().replace(" ", "") == "ieee1547" for curve in curves)


def _lets_generators_give_way(resumed: Resumption) -> bool:
    """The papers' swarms keep their problem. So do the others, if every source is a control."""
    is_own_search = resumed.fingerprint.get("method") in ("hybrid", "nlp")
    is_dispatch = resumed.study == "reactive_dispatch" and is_own_search
    if not (is_dispatch or resumed.study == "reactive_schedule"):
        return False
    return any("q-limits" not in case.ignore and _may_give_way(case) for case in resumed.cases)


def _may_give_way(case: Any) -> bool:
    """Whether a voltage source is no control, or has Mvar that no set-point of its own chooses."""
    moved = {cell[:2] for control in case.controls for cell in control.cells}
    for element in ("gen", "svc", "ssc", "dcline"):
        table = case.net[element]
        if any((element, index) not in moved for index in table.index[table["in_service"]]):
            return True
    gens = case.net.gen.reindex(columns=["min_q_mvar", "max_q_mvar", "regulated_bus"])
    return bool((gens.min_q_mvar.eq(gens.max_q_mvar) | gens.regulated_bus.notna()).any())


def _passes_the_slack_on(resumed: Resumption) -> bool:
    """Whether a study has outages, in a network where other machines can stand in for the slack."""
    screens = resumed.study in ("screen_contingencies", "compare_dispatches")
    if not (screens or any(map(resumed.fingerprint.get, ("outages", "secure")))):
        return False
    return any(case.slack == "distributed" or _has_twin(case.net) for case in resumed.cases)


def _has_twin(net: Any) -> bool:
    """Whether a gen stands at a slack's bus, or a switch that may join one to it."""
    slacks, ties = {*net.ext_grid.bus, *net.gen.bus[net.gen.slack]}, net.switch.query("et == 'b'")
    gens = net.gen.bus[net.gen.in_service & ~net.gen.slack]
    return len(gens) > 0 and not slacks.isdisjoint([*gens, *ties.bus, *ties.element])


CORRECTIONS = (
    Correction(
        "0.2.0",
        "corrects how DC links, limits and topology are read from files, and the network is not "
        "the one that the runs were made for",
        _read_otherwise,
    ),
    Correction(
        "0.2.0",
        "follows the order of a net's controllers, and the profiles are not those of the runs",
        _orders_controllers,
    ),
    Correction("0.2.0", "checks the ratings of switches", _rates_switches),
    Correction("0.2.0", "stops a DC link that has an end without supply", _has_converters),
    Correction("0.2.0", "corrects the end of IEEE 1547's volt-watt curve", _has_standard_volt_watt),
    Correction(
        "0.2.0",
        "starts from the state with reactive limits, and lets a generator that is no control "
        "stand at its limit",
        _lets_generators_give_way,
    ),
    Correction(
        "0.2.0", "studies the loss of a slack that others can replace", _passes_the_slack_on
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
    if set(changed) - {*_NETWORKS, *_PROFILES, "algorithm"}:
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
