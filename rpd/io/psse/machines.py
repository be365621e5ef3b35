"""The machines of a PSS/E case. Those on one bus are a plant, with one scheduled voltage."""

from typing import Any, NamedTuple

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.errors import InputError
from rpd.io.matpower.format import PQ, REF
from rpd.io.psse.draft import Draft, limit
from rpd.io.psse.records import Records

LIMITS_BY_POWER_FACTOR, FIXED_POWER_FACTOR, _INFEED = 2, 3, 4  # WMOD


class Held(NamedTuple):
    """For each bus."""

    vm_pu: Floats
    """The voltage at which plants hold it, or NaN."""
    target: Ints
    """The bus that its own plant holds, or -1."""


def add_machines(draft: Draft) -> Held:
    machines = draft.file["generator"]
    at = draft.buses(machines, "ibus")
    on = machines.in_service() & draft.live[at]
    draft.note_repeats("Machine", at, machines.text("machid", "1"))
    draft.note(
        "The voltage droop control of the machines at bus {} is not followed: they hold their VS.",
        draft.number[at[on & (machines.text("droopname") != "")]],
    )
    mode = machines.codes("wmod", 0, range(5))
    p_mw, swing = machines.numbers("pg", 0), draft.kind[at] == REF
    q_mvar, q_min, q_max = _reactive(machines, mode, p_mw, on)
    regulating = swing | ((draft.kind[at] != PQ) & (mode < FIXED_POWER_FACTOR))
    active = on & regulating
    draft.note(
        "Bus {} is of type 1, but has machines in service. They supply their PG and QG.",
        draft.number[at[on & (draft.kind[at] == PQ) & (mode < FIXED_POWER_FACTOR)]],
    )
    unstated = swing & (q_min == 0) & (q_max == 0)
    q_min[unstated], q_max[unstated] = np.nan, np.nan
    draft.note(
        "The swing machine at bus {} has QT and QB of 0, which is taken as no limit.",
        draft.number[at[on & unstated]],
    )

    first = _first_of_plants(draft, at, active)
    vs = machines.numbers("vs", 1)
    machines.refuse(active & ((vs <= 0) | (vs >= 2)), "vs", "is no voltage. Give it in per unit.")
    asked = draft.regulated(machines, "ireg", at)
    draft.note(
        "Swing bus {} holds its own voltage, whatever its IREG.",
        draft.number[at[active & swing & (asked != at)]],
    )
    asked = np.where(swing, at, asked)
    regulated, vm_pu = asked[first], vs[first]
    draft.note(
        "The machines at bus {} differ in VS or IREG. The first one in service counts.",
        draft.number[at[active & ((regulated != asked) | (vm_pu != vs))]],
    )

    shared: dict[str, Any] = {
        "circuit": machines.text("machid", "1"),
        "in_service": on,
        "min_q_mvar": q_min,
        "max_q_mvar": q_max,
        "min_p_mw": limit(machines.limits("pb", np.nan)),
        "max_p_mw": limit(machines.limits("pt", np.nan)),
        "psse_record": machines.keys(),
    }
    slack = active & swing & (first == np.arange(len(at)))
    own = {"bus": draft.number[at], "slack_weight": 1.0, "scheduled_p_mw": p_mw}
    own |= {"controllable": True}
    draft.add("ext_grid", slack, vm_pu=vm_pu, va_degree=draft.va[at], **own, **shared)
    _add_bare_swings(draft, at[slack])
    shared |= {"p_mw": p_mw, "sn_mva": machines.numbers("mbase", draft.base_mva)}
    percent = machines.numbers("rmpct", 100)[first]
    in_plant = np.bincount(at[active], minlength=len(draft.number))[at]
    share = np.where(percent > 0, percent, 100) / np.maximum(in_plant, 1)
    holding = draft.holding(at, regulated, vm_pu)
    draft.add("gen", regulating & ~slack, regulation_share=share, **holding, **shared)
    fixed = {"bus": draft.number[at], "q_mvar": q_mvar, "scaling": 1.0, "current_source": True}
    draft.add("sgen", ~regulating, **fixed, **shared)

    held = Held(np.full(len(draft.number), np.nan), np.full(len(draft.number), -1))
    held.vm_pu[regulated[active][::-1]] = vm_pu[active][::-1]
    held.target[at[active]] = regulated[active]
    return held


def _reactive(
    machines: Records, mode: Ints, p_mw: Floats, on: Bools
) -> tuple[Floats, Floats, Floats]:
    """Each machine's Mvar where it holds no voltage, and its limits."""
    q_min, q_max = limit(machines.limits("qb", np.nan)), limit(machines.limits("qt", np.nan))
    by_factor = np.isin(mode, (LIMITS_BY_POWER_FACTOR, FIXED_POWER_FACTOR))
    factor = machines.numbers("wpf", 1)
    unusable = by_factor & ((factor == 0) | (np.abs(factor) > 1))
    machines.refuse(unusable, "wpf", "is no power factor. Give one from -1 to 1, but not 0.")
    at_factor = p_mw * np.sqrt(1 - factor**2) / factor
    q_mvar = np.where(mode == FIXED_POWER_FACTOR, at_factor, machines.numbers("qg", 0))
    q_min = np.where(by_factor, -np.abs(at_factor), q_min)
    q_max = np.where(by_factor, np.abs(at_factor), q_max)
    q_min[mode == _INFEED], q_max[mode == _INFEED] = np.nan, np.nan
    machines.refuse(on & (q_min > q_max), "qb", "is above QT. Swap or correct them.")
    return q_mvar, q_min, q_max


def _first_of_plants(draft: Draft, at: Ints, active: Bools) -> Ints:
    """For each machine, the first regulating one in service on its bus, or else itself."""
    first = np.full(len(draft.number), -1)
    rows = np.flatnonzero(active)
    buses, places = np.unique(at[rows], return_index=True)
    first[buses] = rows[places]
    return np.where(first[at] >= 0, first[at], np.arange(len(at)))


def _add_bare_swings(draft: Draft, supplied: Ints) -> None:
    bare = draft.kind == REF
    if not bare.any():
        raise InputError(
            f"{draft.file.name}: there is no swing bus. Give a bus with a machine the type (IDE) 3."
        )
    bare[supplied] = False
    draft.add(
        "ext_grid",
        bare,
        bus=draft.number,
        vm_pu=draft.vm,
        va_degree=draft.va,
        slack_weight=1.0,
        controllable=True,
        in_service=True,
        psse_record=draft.file["bus"].keys(),
    )
    draft.note(
        "Swing bus {} has no machine in service. It holds its stored voltage, without limits.",
        draft.number[bare],
    )
