"""Compiles a case into an evaluator, and checks that against pandapower before it is trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.errors import InputError, check_choice, listed
from rpd.flow.build import build_model
from rpd.flow.effects import compile_effects
from rpd.flow.extract import Extractor
from rpd.flow.fast import FastEngine
from rpd.flow.giving_way import GivingWay
from rpd.flow.model import Flows, Model
from rpd.flow.newton import Newton
from rpd.flow.notes import model_notes
from rpd.flow.operating_point import SAME_STATE_PU
from rpd.flow.points import Outage, Points
from rpd.flow.reference import runpp
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.reference.start import seed_results, store_start, stored_start
from rpd.flow.regulation.build import (
    compile_bands,
    regulated_model,
    with_inverters,
    without_compensator_limits,
)
from rpd.flow.regulation.engine import RegulatedEngine
from rpd.grid.bands import aim_compensators, find_bands
from rpd.grid.case import Case, prepare
from rpd.grid.controls import Control, find_controls, setting_notes, without_fixed
from rpd.grid.controls.base import BranchSteps, Change, Injection
from rpd.grid.dc_links import follow_island_slacks, stop_dark_links, stop_dark_vscs
from rpd.grid.elements import Net, flags, rows_of
from rpd.grid.inverters import curve_notes, find_inverters
from rpd.grid.notes import control_notes
from rpd.grid.remote import hold_terminals, states_remote
from rpd.grid.slack import AS_PANDAPOWER
from rpd.grid.step_tables import check_tabulated
from rpd.grid.switches import measure_switches

ENGINES = ("auto", "fast", "pandapower")
_AGREEMENT_PU = 1e-6  # less would reject rounding; more would pass a wrong model
_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar")


@dataclass(frozen=True)
class Evaluator:
    """Search with `engine`, and report what `reference` says."""

    case: Case
    """The case, with notes on what compiling it found. A regulated one has its frozen net."""
    controls: tuple[Control, ...]
    fast: FastEngine
    reference: PandapowerEngine
    engine: FastEngine | PandapowerEngine
    mismatch: str | None
    """Why the model differs from pandapower's; None when they agree."""
    base: Flows | None
    """pandapower's solution of `case.net`, if it has one."""

    @property
    def model(self) -> Model:
        return self.fast.model

    @property
    def present(self) -> Floats:
        return self.fast.effects.present

    @property
    def is_fast(self) -> bool:
        """Whether our own engine solves its points, and not pandapower."""
        return self.engine is self.fast

    def giving_way(self, giving_way: GivingWay | None) -> "Evaluator":
        """The same, with these generators stopping at their reactive limits in every solve."""
        return self._with_engine(self.fast.with_giving_way(giving_way))

    def solving(self, outage: Outage) -> "Evaluator":
        """The evaluator on whose model `outage.solved_as` is stated."""
        return (
            self._with_engine(self.fast.switched(outage.split.switched())) if outage.split else self
        )

    def _with_engine(self, fast: FastEngine) -> "Evaluator":
        reference = replace(self.reference, fast=fast)
        engine = fast if self.is_fast else reference
        return replace(self, fast=fast, reference=reference, engine=engine)

    def require_model(self, study: str) -> None:
        """For studies that need the equations themselves, not only their solutions."""
        if self.mismatch is not None:
            raise _without_model(self.case, f"{study} needs", self.mismatch)


def _without_model(case: Case, who_needs: str, obstacle: str) -> InputError:
    return InputError(
        f"{case.name}: {who_needs} rpd's own model, but {obstacle}. "
        "Replace what is not modelled by generators, shunts or impedances."
    )


def compile_case(
    case: Case,
    *,
    engine: str = "auto",
    controls: bool = True,
    bands: bool | None = None,
    new_inverters: bool = False,
) -> Evaluator:
    """Compile a case from `load_case`. Its net is solved in place, if it can be.

    Without `controls` the network stays as it is set, which is quicker to compile. Taps and shunts
    keep their bands if the case says so and they are not controls, or with `bands`; and then
    inverters follow their curves. `new_inverters` lets added units have curves too.
    """
    check_choice("engine", engine, ENGINES)
    check_tabulated(case.net)
    if bands is None and controls and case.regulate:
        case = case.regulating("none").noting(
            Info("Taps and shunts are controls, and keep no band.")
        )
    if "shunts" in case.regulate:
        aim_compensators(case.net)
    if stopped := stop_dark_vscs(case.net):
        case = case.noting(f"An end of their DC link has no supply, so {listed(stopped)} stop.")
    obstacle, bands = _unmodelled(case.net), bands or not controls
    has_inverters = not find_inverters(case.net).empty
    if has_inverters and not bands:
        case = case.noting("Inverters keep the MW and Mvar that the case states, not their curves.")
    if obstacle is None:
        evaluator = _compile(_with_own_slack(case), engine, controls, bands, None, new_inverters)
        if not (evaluator.mismatch and evaluator.fast.regulated):
            return evaluator
        obstacle = evaluator.mismatch
    case = _unregulated(case, obstacle, new_inverters or (has_inverters and bands))
    return _compile(case, engine, controls, False, obstacle, False)


def _compile(
    case: Case, engine: str, controls: bool, bands: bool, obstacle: str | None, new_inverters: bool
) -> Evaluator:
    """With an `obstacle` to rpd's own model, pandapower solves the net as it understands it."""
    net = case.net
    if "ratings" not in case.ignore:
        measure_switches(net)
    stated, notes = find_bands(net, case.regulate) if bands else ([], [])
    found, control_remarks = _controls(case, controls)
    extractor, model, stopped = _modelled(net)
    if stopped:
        notes.append(f"An end of {listed(stopped)} has no supply, so the DC link does not run.")
    if obstacle is None:
        model, stranded, remarks = regulated_model(case, model)
        notes += remarks
        if stranded:
            hold_terminals(net, stranded)
            return _compile(
                prepare(case).noting(*notes), engine, controls, bands, None, new_inverters
            )
        if bands and len(inverters := find_inverters(net)):
            controlled = [control.index for control in found if control.element == "sgen"]
            inverters = inverters.drop(controlled, errors="ignore")
            model = with_inverters(model, inverters)
            notes += curve_notes(inverters)
    else:
        model = without_compensator_limits(model)

    newton = _at_operating_point(net, Newton(model))
    model = newton.model
    found = tuple(dict.fromkeys([*found, *(band.control for band in stated)]))
    changes = _energised({control: control.change(net) for control in found}, model)
    moving = tuple(changes)
    effects = compile_effects(model, extractor, moving, list(changes.values()))
    kept, remarks = compile_bands(model, effects, moving, stated)
    parts = newton, effects, _uncontrolled_powers(model, changes)
    devices = kept or model.remote or model.sharing or model.compensators or model.inverters
    regulates = devices or new_inverters
    fast = RegulatedEngine(*parts, kept) if regulates else FastEngine(*parts)

    reference = PandapowerEngine(net, moving, fast)
    if regulates:
        frozen, flows = reference.solve_one(Points())
        frozen.converged = bool(flows.converged[0])
        case, base = replace(case, net=frozen), flows if frozen.converged else None
    else:
        base = reference.read(net, model.base) if net.converged else None
    mismatch = obstacle or _disagreement(fast, reference, moving, base)
    reference = replace(reference, modelled=mismatch is None)
    if mismatch and engine == "fast":
        raise InputError(f"engine: 'fast' cannot be used, because {mismatch}. Use 'auto'.")
    notes = [*control_remarks, *notes, *remarks]
    if mismatch and engine == "auto":
        notes.append(Info(f"pandapower solves every candidate, which is slow, because {mismatch}."))
    notes += model_notes(case, model)
    chosen = reference if mismatch or engine == "pandapower" else fast
    return Evaluator(case.noting(*notes), moving, fast, reference, chosen, mismatch, base)


def _controls(case: Case, controls: bool) -> tuple[tuple[Control, ...], list[str]]:
    if not controls:
        return (), setting_notes(case.net, tap_ranges=not case.control_notes)
    found, notes = find_controls(case.net, case.generation)
    assumed = [note for note in case.control_notes if not ("taps" in case.fixed and "tap" in note)]
    notes = [*notes, *assumed, *control_notes(case.net, found)]
    return without_fixed(case.net, found, case.fixed), notes


def _with_own_slack(case: Case) -> Case:
    """Take pandapower's option `distributed_slack` out of the net, to follow it ourselves."""
    if not (case.net.get("user_pf_options") or {}).get("distributed_slack"):
        return case
    case = case.copy()
    del case.net.user_pf_options["distributed_slack"]
    if case.slack is not None:
        return case
    case.net.ext_grid["scheduled_p_mw"] = 0.0
    return replace(case, slack=AS_PANDAPOWER)


def _unregulated(case: Case, obstacle: str, inverters: bool) -> Case:
    """For a net that only pandapower can solve."""
    if case.regulate or inverters or case.slack == "distributed":
        asked = "regulating taps and shunts need" if case.regulate else "a distributed slack needs"
        raise _without_model(case, "inverters with curves need" if inverters else asked, obstacle)
    if case.slack == "single":
        case = _with_own_slack(case)
    if not states_remote(case.net):
        return case
    hold_terminals(case.net, case.net.gen.index)
    note = f"Generators hold their own bus at vm_pu, not their regulated bus, because {obstacle}."
    return prepare(case).noting(note)


def _modelled(net: Net) -> tuple[Extractor, Model, list[str]]:
    """Solve and model the net. DC links with a dead end are switched off in it, and returned."""
    solved = runpp.solve(net)
    if solved and follow_island_slacks(net):
        solved = runpp.solve(net)
    extractor = Extractor(net, solved)
    model = build_model(net, extractor.internal())
    if not model.dc_links or not (stopped := stop_dark_links(net, set(model.buses.tolist()))):
        return extractor, model, []
    extractor, model, more = _modelled(net)
    return extractor, model, stopped + more


def _at_operating_point(net: Net, newton: Newton) -> Newton:
    """pandapower's first solution may be spurious. If so, solve the net from a better start."""
    model = newton.model
    stored = np.full(model.size, np.nan, complex)
    stored[model.bus_node] = stored_start(net)[net.bus.index.get_indexer(model.buses)]
    voltage = newton.operating_point(stored)
    if voltage is None:
        return newton
    same = np.abs(voltage - model.base.voltage[0]).max() < SAME_STATE_PU
    if not (same and net.converged):
        seed_results(net, model, voltage)
        if runpp.solve(net, seeded=True):
            store_start(net)
        newton.model = replace(model, base=replace(model.base, voltage=voltage[None]))
    return newton


def _energised(changes: dict[Control, Change], model: Model) -> dict[Control, Change]:
    branches = set(rows_of(model.branches, "element", "index"))
    buses = set(model.buses.tolist())

    def acts(control: Control, change: Change) -> bool:
        if isinstance(change, BranchSteps):
            return not branches.isdisjoint(change.elements)
        return control.bus in buses

    return {control: change for control, change in changes.items() if acts(control, change)}


def _uncontrolled_powers(model: Model, changes: dict[Control, Change]) -> pd.DataFrame:
    """A scaling leaves the MW or Mvar that are a control as they are."""
    powers = model.powers
    per_injection = powers.per_injection.to_numpy(copy=True)
    for control, change in changes.items():
        if isinstance(change, Injection):
            part = per_injection.real if control.quantity == "p_mw" else per_injection.imag
            part[powers.index.get_loc(control.cells[0][:2])] = 0
    return powers.assign(per_injection=per_injection)


def _unmodelled(net: Net) -> str | None:
    options = net.get("user_pf_options") or {}
    used = [name for name in _NOT_MODELLED if name in net and flags(net[name], "in_service").any()]
    if options.get("tdpf"):
        used.append("tdpf")
    return f"the fast evaluator does not model {listed(used)}" if used else None


def _disagreement(
    fast: FastEngine, reference: PandapowerEngine, controls: Sequence[Control], base: Flows | None
) -> str | None:
    """Compare the engines at the present settings, and with every control moved a little."""
    probes = [(Points(), base)]
    if controls:
        rng = np.random.default_rng(0)
        low, high, present = np.array([(c.low, c.high, c.present) for c in controls]).T
        integer = np.array([control.integer for control in controls])
        move = np.where(integer, 1, (high - low) / 50) * rng.choice([-1, 1], len(controls))
        move[(present + move < low) | (present + move > high)] *= -1
        moved = np.where(integer, np.rint(present + move), present + move)
        probe = Points(settings=moved.clip(low, high)[None])
        probes.append((probe, reference.solve(probe)))
    for probe, theirs in probes:
        if theirs is None and fast.regulated and fast.solve(probe, retry=True).converged[0]:
            return "pandapower does not confirm the regulated state"
        if theirs is not None and theirs.converged[0]:
            gap = difference(fast.solve(probe, retry=True), theirs, fast.model)
            if not gap <= _AGREEMENT_PU:
                return f"the fast evaluator differs from pandapower by {gap:.1e} pu"
    return None


def difference(ours: Flows, theirs: Flows, model: Model) -> float:
    """The largest difference in bus voltages and, relatively, in loss, Mvar and loading."""
    voltage = np.abs(ours.voltage - theirs.voltage)[:, model.bus_node]
    loss = np.abs(ours.loss_mw - theirs.loss_mw) / np.maximum(theirs.loss_mw, model.base_mva)
    q = (np.abs(ours.q - theirs.q) / np.maximum(np.abs(theirs.q), 1))[:, model.bus_node]
    loading = np.abs(ours.loading - theirs.loading) / np.maximum(theirs.loading, 100)
    return float(np.max([voltage.max(), loss.max(), q.max(), loading.max(initial=0) / 100]))
