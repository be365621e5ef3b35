"""Modal analysis of the reduced Jacobian (Gao, Morison and Kundur, 1992)."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.commands import command
from rpd.core.labels import Names
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, short_name
from rpd.core.violations import Breaches
from rpd.errors import InputError, check_count, listed
from rpd.flow.evaluator import compile_case
from rpd.flow.jacobian import Equations
from rpd.flow.limits import Limits
from rpd.flow.model import PQ, Flows, Model
from rpd.flow.states import solved_sketch
from rpd.flow.study import solution_notes, solve_intact
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.stability.eigen import BASE_MVA, nearest_bus_nodes, normalised, sensitivities
from rpd.stability.spectrum import Modes, ReducedJacobian

_MOST_MODES = 500  # more take long, and make the result large
_MOST_BUSES = 500  # listed for a mode; more make the result large
_MOST_ELEMENTS = 100  # the same, of branches and of generators
_SAME = 1e-6  # relative; less would take rounding for a complex pair, or miss a repeated mode


@dataclass(frozen=True)
class BusParticipation:
    bus: int
    participation: float


@dataclass(frozen=True)
class Mode:
    eigenvalue: float
    """The real part, in per unit on 100 MVA."""
    imaginary: float
    remark: str
    """Says so where the mode is negative, complex or repeated."""
    buses: tuple[BusParticipation, ...]
    """The largest participation first."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ModalResult(Result):
    kind: ClassVar[str] = "modal"

    min_eigenvalue: float
    """That of the critical mode, the one nearest zero."""
    weakest_bus: int
    modes: tuple[Mode, ...]
    buses: pd.DataFrame
    """Every bus: its participation in the critical mode, and its V-Q sensitivity."""
    branches: pd.DataFrame
    generators: pd.DataFrame
    """These two give the participation in each mode; the critical one is mode 1."""
    violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The limits that the analysed point breaks."""

    def verdict(self) -> Verdict:
        case, names = short_name(self.inputs), Names(self.network)
        leading = tuple(share.bus for share in self.modes[0].buses[:3])
        strongest = listed(map(names.number, leading))
        value = f"{self.min_eigenvalue:.4f}"
        headline = f"The critical mode of {case} is stable, with the eigenvalue {value}."
        if self.min_eigenvalue <= 0:
            headline = f"The critical mode of {case} has a NEGATIVE eigenvalue, {value}."
        broken = Breaches(self.violations, self.network)
        if broken:
            headline += f" LIMITS VIOLATED at this point: {broken.counts()}."
        elif "limit" in self.violations:  # a result may have been stored without them
            headline += " All limits hold at this point."
        return Verdict(
            holds=None if self.min_eigenvalue > 0 and not broken else False,
            headline=headline,
            worst=broken.worst(),
            answer=f"The mode is strongest at bus {strongest}.",
            advice=f"{command('margin', self.inputs)} gives the distance to collapse in MW.",
            buses=(*leading, *broken.buses()),
        )


@study
def modal_analysis(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    modes: int = 5,
    negative: bool = True,
) -> ModalResult:
    """The `modes` modes of J_R nearest zero, with their participation factors.

    With `negative`, modes with a negative eigenvalue are added, however far from zero they are.
    """
    arguments = Arguments(locals())
    check_count("modes", modes, 1, _MOST_MODES)
    loaded = load_with_settings(case, settings, regulate, slack)
    # A switch whose rating is checked parts its node, which would change the eigenvalues.
    evaluator = compile_case(loaded.ignoring("ratings"), controls=False)
    evaluator.require_model("modal analysis")
    net, flows = solve_intact(evaluator, q_limits)
    case, model = evaluator.case, evaluator.model
    equations = Equations.of(model, flows.batch)
    reduced = ReducedJacobian(equations, flows.voltage[0])
    if not reduced.size:
        raise InputError(
            f"{case.name}: there is no PQ bus, as every bus has its voltage held, so there are no "
            "modes. With --q-limits, generators at a limit become PQ buses."
        )
    found = reduced.modes(modes, negative=negative)
    nearest = model.node_buses()[nearest_bus_nodes(model)]
    listing = _listing(model, found, equations.vm_nodes, nearest)
    change = _voltage_change(equations, reduced, flows.voltage[0], found)
    return ModalResult(
        min_eigenvalue=listing[0].eigenvalue,
        weakest_bus=listing[0].buses[0].bus,
        modes=listing,
        buses=_buses(model, flows, found.participation[:, 0], nearest[equations.vm_nodes]),
        branches=_branches(model, flows.voltage[0], change, nearest),
        generators=_generators(model, equations, flows, change),
        inputs=arguments.inputs(case=case.name),
        notes=(*case.notes, *solution_notes(evaluator, flows), *_notes(listing, found.complete)),
        violations=Limits.of(case, model).violations(flows),
        network=solved_sketch(net, model, solved=flows),
        net=net,
    )


_SERIES, _UNSTABLE = "negative: series capacitance", "negative: V-Q unstable"


def _listing(model: Model, found: Modes, nodes: Ints, nearest: Ints) -> tuple[Mode, ...]:
    capacitive = model.ends[(model.stamps[:, [0, 3]].imag > 0).all(axis=1)]
    buses, place = np.unique(nearest[nodes], return_inverse=True)
    listing = []
    for value, shares in zip(found.values, found.participation.T, strict=True):
        remarks = []
        if value.real < 0:
            remarks += [_SERIES if shares[np.isin(nodes, capacitive)].sum() > 0.5 else _UNSTABLE]
        is_complex = abs(value.imag) > _SAME * abs(value)
        if is_complex:
            remarks.append("complex")
        if (np.abs(found.values - value) < _SAME * abs(value)).sum() > 1:
            remarks.append("repeated")
        by_bus = np.bincount(place, shares)
        order = np.argsort(-by_bus.round(12), kind="stable")[:_MOST_BUSES]
        leading = tuple(map(BusParticipation, buses[order].tolist(), by_bus[order].tolist()))
        scaled = complex(value) * model.base_mva / BASE_MVA
        listing.append(
            Mode(scaled.real, scaled.imag if is_complex else 0.0, ", ".join(remarks), leading)
        )
    return tuple(listing)


def _notes(modes: tuple[Mode, ...], complete: bool) -> list[str]:
    explanations = {
        _SERIES: "lies on a branch of negative reactance, such as a series capacitor or a leg of a "
        "star equivalent. There the voltage falls with added reactive power at any load, so this "
        "is no sign of collapse.",
        _UNSTABLE: "is negative, and no series capacitor explains it: there the voltage falls with "
        "added reactive power. The solution may be on the lower part of its PV curve.",
        "complex": "is one of a complex pair, since J_R is not symmetric. The real parts of the "
        "eigenvalue and of the participations are shown.",
        "repeated": "is repeated, as in identical parts of a network. Only the sum of the "
        "participations in such modes has a meaning.",
    }
    notes = []
    for remark, explanation in explanations.items():
        which = [
            f"{number} ({mode.eigenvalue:.5g}, bus {mode.buses[0].bus})"
            for number, mode in enumerate(modes, 1)
            if remark in mode.remark
        ]
        if which:
            notes.append(
                f"{'Each of modes' if which[1:] else 'Mode'} {listed(which, 4)} {explanation}"
            )
    if not complete:
        notes.append("The network is large, and not all of its negative modes could be found.")
    return notes


def _voltage_change(
    equations: Equations, reduced: ReducedJacobian, voltage: Complexes, found: Modes
) -> Complexes:
    """(nodes, modes): how the complex voltages move along each mode."""
    step = (reduced.response(normalised(found.right)) * found.values).real
    state = np.zeros((2 * len(voltage), len(found.values)))
    state[equations.unknowns] = step
    angle, vm = np.split(state, 2)
    change = 1j * angle + vm / np.abs(voltage[:, None])
    return voltage[:, None] * change


def _buses(model: Model, flows: Flows, shares: Floats, nearest: Ints) -> pd.DataFrame:
    participation = pd.Series(shares).groupby(nearest).sum()
    table = {
        "bus": model.buses,
        "vm_pu": flows.vm[0, model.bus_node],
        "participation": participation.reindex(model.node_buses()[model.bus_node]).to_numpy(),
        "percent_per_mvar": 100 * sensitivities(model, flows)[model.bus_node],
    }
    return pd.DataFrame(table)


def _branches(model: Model, voltage: Complexes, change: Complexes, nearest: Ints) -> pd.DataFrame:
    """By the change of their reactive loss."""
    stamps, v, dv = model.stamps.reshape(-1, 2, 2), voltage[model.ends, None], change[model.ends]
    loss = (dv * (stamps @ v).conj() + v * (stamps @ dv).conj()).imag.sum(axis=1)
    from_bus, to_bus = nearest[model.ends].T
    return _ranked(model.branches.assign(from_bus=from_bus, to_bus=to_bus), loss)


def _generators(
    model: Model, equations: Equations, flows: Flows, change: Complexes
) -> pd.DataFrame:
    """By the change of their reactive output; those at one bus count as one, under the first."""
    v, y = flows.voltage[0, :, None], equations.admittance
    output = (change * (y @ v).conj() + v * (y @ change).conj()).imag
    sources = model.sources.drop_duplicates("node")
    sources = sources[flows.batch.kind[0, sources.node] != PQ]
    return _ranked(sources[["element", "index", "bus"]], output[sources.node])


def _ranked(elements: pd.DataFrame, changes: Floats) -> pd.DataFrame:
    """For each mode, the elements that change most, relative to the first."""
    parts = []
    for number, change in enumerate(changes.T, 1):
        order = np.argsort(-np.abs(change), kind="stable")[:_MOST_ELEMENTS]
        part = elements.iloc[order].assign(participation=change[order] / (change[order[0]] or 1))
        part.insert(0, "mode", number)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)
