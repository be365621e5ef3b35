"""No DG, PQ units and PV units side by side, before and after a reactive dispatch."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.core.labels import Names
from rpd.core.notes import Info
from rpd.core.result import Result, plain
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, short_name
from rpd.core.violations import Breaches
from rpd.dg.network import deviation_percent
from rpd.dg.siting import site_dg
from rpd.errors import InputError, NoSolutionError, bus_list, check_count, check_number, listed
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import COLUMNS, Limits
from rpd.flow.points import Points
from rpd.flow.states import states_of
from rpd.flow.study import bus_table, solve_present
from rpd.grid.case import Case
from rpd.grid.elements import electrical_buses
from rpd.grid.sketch import sketch
from rpd.grid.sources import voltage_sources
from rpd.grid.units import DG, take_units
from rpd.io.cases import CaseLike, load_case
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.io.tables.units import UnitsLike, read_units, units_table
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.dispatch.study import reactive_dispatch
from rpd.stability.eigen import critical_eigenvalues

_NAMES = {"none": "no DG", "pq": "PQ units", "pv": "PV units"}
_FIGURES = ("loss_mw", "deviation_percent", "min_vm_pu", "max_vm_pu", "min_eigenvalue")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DGComparison(Result):
    kind: ClassVar[str] = "dg_compare"

    variants: pd.DataFrame
    """A row for each `dg` of 'none', 'pq' and 'pv', and again where it could be `dispatched`."""
    units: pd.DataFrame
    """The units as PQ units, with the `vm_pu` of those that are PV units in the third variant."""
    buses: pd.DataFrame
    """The voltage limits, and each variant's voltages in the column that `voltage_column` names."""
    controls: pd.DataFrame
    violations: pd.DataFrame

    @property
    def solved(self) -> bool:
        rows = self.variants
        return bool(rows.converged.all() and rows.feasible[rows.dispatched].all())

    def verdict(self) -> Verdict:
        parts = []
        for dispatched, rows in self.variants.groupby("dispatched"):
            losses = [f"{_loss(row)} with {_NAMES[row['dg']]}" for row in rows.to_dict("records")]
            parts.append(f"{'After dispatch' if dispatched else 'Loss'}: {', '.join(losses)}.")
        rows = self.variants.to_dict("records")
        failing = [variant_name(r["dg"], r["dispatched"]) for r in rows if not r["feasible"]]
        headline = "All limits hold in every variant."
        if failing:
            headline = f"LIMITS VIOLATED in {len(failing)} of {len(rows)} variants: "
            headline += f"{'; '.join(failing)}."
        table = self.violations
        table = table.assign(variant=list(map(variant_name, table.dg, table.dispatched)))
        broken = Breaches(table, self.network, ("with", "variant"))
        sites = listed(map(Names(self.network).number, self.units.bus))
        return Verdict(
            holds=not failing,
            headline=headline,
            worst=broken.worst(),
            answer=f"{short_name(self.inputs)}, units at bus {sites}. {' '.join(parts)}",
            buses=(*broken.buses(), *map(int, self.units.bus[:5])),
        )


def _loss(row: dict[Any, Any]) -> str:
    if not row["converged"]:
        return "no solution"
    text = f"{row['loss_mw']:.6g} MW"
    return f"{text} (not feasible)" if row["dispatched"] and not row["feasible"] else text


def voltage_column(dg: str, dispatched: bool) -> str:
    return f"{dg}_dispatched_vm_pu" if dispatched else f"{dg}_vm_pu"


def variant_name(dg: str, dispatched: bool) -> str:
    return f"{_NAMES[dg]}, dispatched" if dispatched else _NAMES[dg]


@study
def compare_dg(
    case: CaseLike,
    *,
    units: "UnitsLike | None" = None,
    count: int | None = None,
    vm_pu: float = 1.0,
    pv_buses: int | Iterable[int] | None = None,
    control: bool = False,
    method: str | None = None,
    seed: int = 0,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    ignore: str | Collection[str] | None = None,
    jobs: int | None = None,
) -> DGComparison:
    """Compare the case without units, with them as PQ units, and with them holding `vm_pu`.

    The units are `units`, placed by the greedy method if they have no buses; or `count` units
    sited for the least loss; or else the case's own. `pv_buses` makes only some of them PV units.
    With `control`, the dispatch, by `method`, may move their set-points and reactive power.
    """
    arguments = Arguments(locals())
    check_number("vm_pu", vm_pu)
    check_count("seed", seed, 0)
    bare = load_with_settings(case, settings).ignoring(ignore)
    given, wanted = None if units is None else read_units(units), bus_list("pv_buses", pv_buses)
    with Clock().watching() as clock:
        placed, notes = _placed(bare, given, count, seed=seed, q_limits=q_limits, jobs=jobs)

    as_pq = [_as_pq(unit, control) for unit in placed]
    with_pq = load_case(bare, dg=as_pq)
    as_pv = _as_pv(with_pq, placed, vm_pu, wanted, control)
    if fixed := [unit.bus for unit in as_pv if unit.vm_pu is None and wanted is None]:
        notes.append(f"The voltage of bus {listed(fixed)} is held already, so its unit stays PQ.")
    variants = {"none": bare, "pq": with_pq, "pv": load_case(bare, dg=as_pv)}

    table = _Variants(bare, q_limits)
    for done, (dg, variant) in enumerate(variants.items()):
        progress.report("Comparing", done, len(variants))
        table.add(dg, False, variant)
        if variant.controls and (dispatch := table.add_dispatch(dg, variant, method, seed, jobs)):
            notes += variant.control_notes
            clock.record(dispatch.stop_reason)
    if idle := [_NAMES[dg] for dg, variant in variants.items() if not variant.controls]:
        notes.append(
            f"There is nothing to dispatch with {listed(idle)}: no voltage, tap or bank may move."
        )
        if not control:
            notes[-1] += " --control lets a dispatch move the units."

    violations = pd.DataFrame(table.violations, columns=["dg", "dispatched", *COLUMNS])
    return DGComparison(
        variants=pd.DataFrame(table.rows),
        units=units_table(as_pq).assign(vm_pu=units_table(as_pv).vm_pu).drop(columns="control"),
        buses=table.buses,
        controls=pd.concat(table.controls or [pd.DataFrame(columns=["dg"])], ignore_index=True),
        violations=violations.astype({"to_bus": "Int64"}),
        inputs=arguments.inputs(
            case=bare.name,
            units=plain(given),
            pv_buses=wanted,
            method=method,
            ignore=sorted(bare.ignore),
        ),
        notes=tuple(dict.fromkeys([*bare.notes, *notes, *clock.notes, *table.notes])),
        stop_reason=clock.stop_reason,
        network=sketch(bare.net) | {"states": table.states},
    )


def _placed(
    case: Case, units: list[DG] | None, count: int | None, **options: Any
) -> tuple[list[DG], list[str]]:
    """The units with their buses, sited with `options` if need be. The case loses its own."""
    if units is None and count is None:
        if own := take_units(case.net):
            return own, []
        raise InputError(
            f"{case.name} has no DG units to compare. Give them, as in --unit 10,2,bus=14, "
            "or have some sited with --count."
        )
    if units is not None and all(unit.bus is not None for unit in units):
        if count not in (None, len(units)):
            raise InputError(f"count is {count}, but {len(units)} units are given. Leave it out.")
        return units, []
    sited = site_dg(case, count=count, units=units, runners_up=0, **options)
    how = "for the least loss" if units is None else "one by one, for the least voltage deviation"
    return read_units(sited), [Info(f"The units were sited {how}.")]


def _as_pq(unit: DG, control: bool) -> DG:
    """A unit as a PQ unit. One that was PV supplies as few Mvar as its limits allow."""
    low, high = unit.q_range
    control = (control or unit.control) and math.isfinite(high - low)
    if unit.vm_pu is None:
        return replace(unit, control=control)
    return replace(unit, vm_pu=None, q_mvar=min(max(0.0, low), high), control=control)


def _as_pv(
    case: Case, units: list[DG], vm_pu: float, buses: list[int] | None, control: bool
) -> list[DG]:
    """The units of the PV variant. Unless it is at `buses`, one stays PQ at a held voltage."""
    if unknown := [bus for bus in buses or () if bus not in [unit.bus for unit in units]]:
        raise InputError(
            f"pv_buses: there is no unit at bus {listed(unknown)}. "
            f"Choose from: {listed(unit.bus for unit in units)}."
        )
    group = electrical_buses(case.net).to_dict()
    held = {group[bus] for bus in voltage_sources(case.net)[["bus", "held_bus"]].to_numpy().flat}
    held |= {group[unit.bus] for unit in units if unit.vm_pu is not None}
    variant = []
    for unit in units:
        chosen = group[unit.bus] not in held if buses is None else unit.bus in buses
        if unit.vm_pu is None and not chosen:
            variant.append(_as_pq(unit, control))
            continue
        held.add(group[unit.bus])
        holding = replace(unit, q_mvar=None, power_factor=None, vm_pu=unit.vm_pu or vm_pu)
        variant.append(replace(holding, control=control or unit.control))
    return variant


class _Variants:
    """Solves each variant with pandapower, and collects its figures."""

    def __init__(self, case: Case, q_limits: bool) -> None:
        self._q_limits = q_limits
        self.rows: list[dict[str, Any]] = []
        self.violations: list[tuple[Any, ...]] = []
        self.states: dict[str, Any] = {}
        self.notes: list[str] = []
        self.controls: list[pd.DataFrame] = []
        self.buses = bus_table(case.net).drop(columns=["vm_pu", "va_degree"])

    def add_dispatch(
        self, dg: str, case: Case, method: str | None, seed: int, jobs: int | None
    ) -> Result | None:
        name = method or DispatchOptions.method
        try:
            dispatch = reactive_dispatch(case, method=name, seed=seed, jobs=jobs)
        except NoSolutionError:
            self.add(dg, True, None)
            return None
        self.controls.append(dispatch.controls.assign(dg=dg))
        self.add(dg, True, replace(case, net=dispatch.apply(case.copy().net)))
        return dispatch

    def add(self, dg: str, dispatched: bool, case: Case | None) -> None:
        """Solve one variant. `case` is None where the dispatch found no point with a solution."""
        row: dict[str, Any] = {"dg": dg, "dispatched": dispatched}
        row |= dict.fromkeys(_FIGURES, np.nan) | {"feasible": False, "converged": False}
        self.rows.append(row)
        self.buses[voltage_column(dg, dispatched)] = np.nan
        if case is None:
            return
        evaluator = compile_case(case.copy(), controls=False)
        try:
            net, flows = solve_present(evaluator, q_limits=self._q_limits)
        except NoSolutionError:
            return
        model, vm = evaluator.model, bus_table(net).vm_pu
        violations = Limits.of(case, model).violations(flows)
        eigenvalue = np.nan
        if evaluator.mismatch is None:
            fast = evaluator.fast.solve(Points(), q_limits=self._q_limits, retry=True)
            eigenvalue = critical_eigenvalues(model, fast)[0]
        else:
            self.notes.append(Info(f"There are no eigenvalues, because {evaluator.mismatch}."))
        figures = (flows.loss_mw[0], deviation_percent(model, flows)[0], vm.min(), vm.max())
        row |= dict(zip(_FIGURES, map(float, (*figures, eigenvalue)), strict=True))
        row |= {"feasible": violations.empty, "converged": True}
        self.buses[voltage_column(dg, dispatched)] = vm
        (state,) = states_of(sketch(net), model, flows)
        self.states[variant_name(dg, dispatched)] = state
        self.violations += [(dg, dispatched, *cells) for cells in violations.to_numpy()]
        self.notes += evaluator.case.notes
