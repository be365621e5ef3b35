"""How the DG studies choose a network's buses, and word its limits."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError, bus_list, listed, named_kinds
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits.exchange import ExchangeLimit
from rpd.flow.model import Flows, Model
from rpd.grid.case import IGNORABLE


def ignored(ignore: str | Collection[str] | None) -> list[str]:
    """The kinds of limit to drop. 'existing' stands for those that are violated without DG."""
    return named_kinds("ignore", ignore, (*IGNORABLE, "existing"))


def chosen_buses(evaluator: Evaluator, option: str, buses: int | Iterable[int] | None) -> Ints:
    """The user's list of buses, checked; without one, all that are energised."""
    given = bus_list(option, buses)
    if given is None:
        return evaluator.model.buses
    if not given:
        raise InputError(f"{option}: give a list of bus numbers.")
    known = evaluator.case.net.bus.index
    if unknown := [bus for bus in given if bus not in known]:
        raise InputError(
            f"{option}: there is no bus {listed(unknown)}. "
            f"Bus numbers run from {known.min()} to {known.max()}."
        )
    chosen = np.array(given, dtype=np.int64)
    if (dead := chosen[evaluator.model.nodes_of(chosen) < 0]).size:
        raise InputError(
            f"{option}: bus {listed(dead)} is out of service or cut off from the slack. "
            "Leave it out, or connect it."
        )
    return chosen


def deviation_percent(model: Model, flows: Flows) -> Floats:
    """The mean distance of the bus voltages from 1 pu."""
    return 100 * np.abs(flows.vm[:, model.bus_node] - 1).mean(axis=1)


def violated(violations: pd.DataFrame) -> str:
    """A table of violated limits in words, as part of a sentence."""
    places = {"min_vm_pu": "undervoltage at bus", "max_vm_pu": "overvoltage at bus"}
    places |= dict.fromkeys(ExchangeLimit.names, "Mvar of exchange")
    parts = []
    for (limit, element), rows in violations.groupby(["limit", "element"], sort=False):
        parts.append(f"{places.get(limit, f'overload of {element}')} {listed(rows['index'], 4)}")
    return "; ".join(parts)


def reactive_ratio(option: str, power_factor: object) -> float:
    """Mvar for each MW at a power factor that is negative when absorbing."""
    if not isinstance(power_factor, int | float) or not 0 < abs(power_factor) <= 1:
        raise InputError(
            f"{option}: {power_factor!r} is not allowed. Give a number above 0 and up to 1"
            + (", with a minus sign to absorb, or 'optimal'." if option == "power_factor" else ".")
        )
    return float(np.sqrt(1 - power_factor**2) / power_factor) + 0.0


def reactive_range(power_factor: float | str, lowest: float | None) -> tuple[float, float]:
    """The least and the most Mvar for each MW that the two options allow."""
    if power_factor == "optimal":
        most = np.inf if lowest is None else abs(reactive_ratio("min_power_factor", lowest))
        return -most, most
    if lowest is not None:
        raise InputError(
            "min_power_factor limits a power factor that is free. Add --power-factor optimal."
        )
    ratio = reactive_ratio("power_factor", power_factor)
    return ratio, ratio
