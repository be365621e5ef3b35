"""The network before any unit is added, and what every DG study measures against it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.core.options import NetworkOptions
from rpd.errors import InputError, bus_list, ignored_kinds, listed
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.limits.exchange import ExchangeLimit
from rpd.flow.model import SLACK, Flows, Model
from rpd.flow.points import Points, Units
from rpd.flow.study import solve_present
from rpd.grid.case import IGNORABLE, Case
from rpd.grid.power import load_powers
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import load_with_settings

_VALUES_AT_ONCE = 30_000
"""Points times nodes in one solve. Larger batches fall out of the processor's cache."""


@dataclass(frozen=True)
class Baseline:
    evaluator: Evaluator
    limits: Limits
    """Voltage limits and ratings. Generators' reactive limits do not restrict DG."""
    flows: Flows
    q_limits: bool

    @classmethod
    def of(cls, case: CaseLike, options: NetworkOptions) -> "Baseline":
        return cls.compiled(load_for_dg(case, options), options)

    @classmethod
    def compiled(
        cls, loaded: Case, options: NetworkOptions, new_inverters: bool = False
    ) -> "Baseline":
        kinds, q_limits = ignored(options.ignore), options.q_limits
        evaluator = compile_case(
            loaded, engine=options.engine, controls=False, new_inverters=new_inverters
        )
        # Compiling has compared this solution with pandapower's.
        flows = evaluator.engine.solve(Points(), q_limits=q_limits, retry=True)
        if not flows.converged[0] or evaluator.base is None:
            flows = solve_present(evaluator, q_limits=q_limits)[1]
        limits = network_limits(evaluator)
        if "existing" in kinds and len(dropped := limits.violations(flows)):
            note = f"Ignored as asked, since the case violates them already: {violated(dropped)}."
            evaluator = replace(evaluator, case=evaluator.case.noting(note))
            limits = limits.widened(np.where(limits.excess(flows)[0] > TOLERANCE_PU, np.inf, 0))
        return cls(evaluator, limits, flows, q_limits)

    @property
    def model(self) -> Model:
        return self.evaluator.model

    @property
    def is_fast(self) -> bool:
        return self.evaluator.is_fast

    @property
    def batch_size(self) -> int:
        return max(1, _VALUES_AT_ONCE // (8 * self.model.size)) * 8

    @property
    def load(self) -> complex:
        """The supplied load, in MW and Mvar."""
        loads = load_powers(self.evaluator.case.net, self.model.buses)
        return complex(loads[loads.real >= 0].sum())

    def solve(self, units: Units) -> Flows:
        return self.evaluator.engine.solve(Points(units=units), q_limits=self.q_limits)

    def chosen_buses(self, option: str, buses: int | Iterable[int] | None) -> Ints:
        """The user's list of buses, checked; without one, all that are energised."""
        given = bus_list(option, buses)
        if given is None:
            return self.model.buses
        if not given:
            raise InputError(f"{option}: give a list of bus numbers.")
        known = self.evaluator.case.net.bus.index
        if unknown := [bus for bus in given if bus not in known]:
            raise InputError(
                f"{option}: there is no bus {listed(unknown)}. "
                f"Bus numbers run from {known.min()} to {known.max()}."
            )
        chosen = np.array(given, dtype=np.int64)
        if (dead := chosen[self.model.nodes_of(chosen) < 0]).size:
            raise InputError(
                f"{option}: bus {listed(dead)} is out of service or cut off from the slack. "
                "Leave it out, or connect it."
            )
        return chosen

    def candidates(self, buses: Iterable[int] | None) -> Ints:
        """Buses where a unit has an effect: one for each electrical bus, and no slack."""
        chosen = self.chosen_buses("candidates", buses)
        nodes, first = np.unique(self.model.nodes_of(chosen), return_index=True)
        return chosen[np.sort(first[self.model.base.kind[0, nodes] != SLACK])]


def load_for_dg(case: CaseLike, options: NetworkOptions) -> Case:
    kinds = set(ignored(options.ignore)) - {"existing"}
    loaded = load_with_settings(case, options.settings, options.regulate, options.slack)
    return loaded.ignoring(kinds)


def ignored(ignore: str | Collection[str] | None) -> list[str]:
    """The kinds of limit to drop. 'existing' stands for those that are violated without DG."""
    return ignored_kinds(ignore, (*IGNORABLE, "existing"))


def network_limits(evaluator: Evaluator, post_outage: bool = False) -> Limits:
    return Limits.of(evaluator.case.ignoring("q-limits"), evaluator.model, post_outage=post_outage)


def deviation_percent(model: Model, flows: Flows) -> Floats:
    """The mean distance of the bus voltages from 1 pu."""
    return 100 * np.abs(flows.vm[:, model.bus_node] - 1).mean(axis=1)


def violated(violations: pd.DataFrame) -> str:
    """Violated limits for a sentence."""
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
