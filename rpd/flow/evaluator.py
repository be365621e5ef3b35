"""Compiles a case into an evaluator, and checks that against pandapower before it is trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import InputError, check_choice, listed
from rpd.flow.build import build_model
from rpd.flow.effects import compile_effects
from rpd.flow.extract import Extractor
from rpd.flow.fast import FastEngine
from rpd.flow.model import Flows, Model
from rpd.flow.newton import Newton
from rpd.flow.notes import model_notes
from rpd.flow.operating_point import SAME_STATE_PU
from rpd.flow.points import Points
from rpd.flow.reference import runpp
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.reference.start import seed_results, store_start, stored_start
from rpd.grid.case import Case
from rpd.grid.controls import Control, find_controls, setting_notes
from rpd.grid.controls.base import BranchSteps, Change, Injection
from rpd.grid.elements import Net, flags
from rpd.grid.notes import control_notes
from rpd.grid.step_tables import check_tabulated

ENGINES = ("auto", "fast", "pandapower")
_AGREEMENT_PU = 1e-6  # less would reject rounding; more would pass a wrong model
_NOT_MODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


@dataclass(frozen=True)
class Evaluator:
    """Search with `engine`, and report what `reference` says."""

    case: Case
    """The case, with notes on what compiling it found."""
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

    def require_model(self, study: str) -> None:
        """For studies that need the equations themselves, not only their solutions."""
        if self.mismatch is not None:
            raise InputError(
                f"{self.case.name}: {study} needs rpd's own model, but {self.mismatch}. "
                "Replace what is not modelled by generators, shunts or impedances."
            )


def compile_case(case: Case, *, engine: str = "auto", controls: bool = True) -> Evaluator:
    """Compile a case from `load_case`. Its net is solved in place, if it can be.

    Without `controls` the network stays as it is set, which is quicker to compile.
    """
    check_choice("engine", engine, ENGINES)
    net = case.net
    check_tabulated(net)
    if controls:
        found, notes = find_controls(net)
        notes += [*case.control_notes, *control_notes(net, found)]
    else:
        found, notes = (), setting_notes(net, tap_ranges=not case.control_notes)
    extractor, model, stopped = _modelled(net)
    if stopped:
        notes.append(f"An end of dcline {listed(stopped)} has no supply, so it does not run.")
    newton = _at_operating_point(net, Newton(model))
    model = newton.model
    changes = _energised({control: control.change(net) for control in found}, model)
    moving = tuple(changes)
    effects = compile_effects(model, extractor, moving, list(changes.values()))
    fast = FastEngine(newton, effects, _uncontrolled_powers(model, changes))
    reference = PandapowerEngine(net, moving, fast)

    base = reference.read(net, model.base) if net.converged else None
    mismatch = _unmodelled(net) or _disagreement(fast, reference, moving, base)
    reference = PandapowerEngine(net, moving, fast, modelled=mismatch is None)
    if mismatch and engine == "fast":
        raise InputError(f"engine: 'fast' cannot be used, because {mismatch}. Use 'auto'.")
    if mismatch and engine == "auto":
        notes.append(f"pandapower solves every candidate, which is slow, because {mismatch}.")
    notes += model_notes(case, model)
    chosen = reference if mismatch or engine == "pandapower" else fast
    return Evaluator(case.noting(*notes), moving, fast, reference, chosen, mismatch, base)


def _modelled(net: Net) -> tuple[Extractor, Model, list[int]]:
    """Solve and model the net. DC lines with a dead end are switched off in it, and returned."""
    extractor = Extractor(net, runpp.solve(net))
    model = build_model(net, extractor.internal())
    lines = model.dc_lines
    stopped = lines.index[(lines.from_node < 0) | (lines.to_node < 0)].tolist()
    if not stopped:
        return extractor, model, []
    net.dcline.loc[stopped, "in_service"] = False
    return *_modelled(net)[:2], stopped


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
    branches = set(map(tuple, model.branches.to_numpy().tolist()))
    buses = set(model.buses.tolist())

    def acts(control: Control, change: Change) -> bool:
        if isinstance(change, BranchSteps):
            return not branches.isdisjoint(change.elements)
        return control.bus in buses

    return {control: change for control, change in changes.items() if acts(control, change)}


def _uncontrolled_powers(model: Model, changes: dict[Control, Change]) -> pd.DataFrame:
    injection = model.powers.injection.copy()
    for control, change in changes.items():
        if isinstance(change, Injection):
            injection[control.cells[0][:2]] -= control.present * change.per_setting / model.base_mva
    return model.powers.assign(injection=injection)


def _unmodelled(net: Net) -> str | None:
    options = net.get("user_pf_options") or {}
    used = [name for name in _NOT_MODELLED if name in net and flags(net[name], "in_service").any()]
    used += [name for name in ("distributed_slack", "tdpf") if options.get(name)]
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
