"""The fixed and switched shunts of a PSS/E case."""

from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.io.psse.draft import Draft, snapped
from rpd.io.psse.machines import Held
from rpd.io.psse.records import Records

LOCKED, DISCRETE, CONTINUOUS = 0, 1, 2  # MODSW; 3 to 6 follow another device
BLOCKS = range(1, 9)
_SAME_MVAR = 1e-7
_PRINTED_MVAR = 0.01  # the last digit of a BINIT that a program wrote
_PRINTED_PU = 1e-4  # how near to its band a solution leaves a voltage


def add_shunts(draft: Draft, held: Held) -> None:
    buses, fixed = draft.file["bus"], draft.file["fixshunt"]
    drawn = buses.numbers("gl", 0) - 1j * buses.numbers("bl", 0)  # in revision 30
    own = {"circuit": "1", "in_service": draft.live, "psse_record": buses.keys()}
    draft.add_shunts(drawn != 0, np.arange(len(buses)), drawn, **own)
    at = draft.buses(fixed, "ibus")
    draft.note_repeats("Fixed shunt", at, fixed.text("shntid", "1"))
    draft.add_shunts(
        np.ones(len(fixed), dtype=bool),
        at,
        fixed.numbers("gl", 0) - 1j * fixed.numbers("bl", 0),
        circuit=fixed.text("shntid", "1"),
        in_service=fixed.in_service() & draft.live[at],
        psse_record=fixed.keys(),
    )
    _add_switched(draft, held)


def _add_switched(draft: Draft, held: Held) -> None:
    shunts = draft.file["swshunt"]
    at = draft.buses(shunts, "ibus")
    draft.note_repeats("Switched shunt", at, shunts.text("shntid", "1"))
    on, mode = shunts.in_service() & draft.live[at], shunts.codes("modsw", DISCRETE, range(7))
    counts, sizes = _blocks(shunts)
    lowest, highest = ((counts * np.clip(sizes, *side)).sum(1) for side in ((None, 0), (0, None)))
    by_voltage = np.isin(mode, (DISCRETE, CONTINUOUS)) & (lowest < highest)
    regulated = at.copy()
    regulated[by_voltage] = draft.regulated(shunts.where(by_voltage), "swreg", at[by_voltage])
    low, high = shunts.numbers("vswlo", 1), shunts.numbers("vswhi", 1)
    shunts.refuse(on & by_voltage & (low > high), "vswlo", "is above VSWHI. Swap or correct them.")

    # Within its band, a continuous shunt holds what a plant asks for, or else the stored voltage.
    of_plant = held.vm_pu[regulated]
    vm_pu = np.clip(np.where(np.isnan(of_plant), draft.vm[regulated], of_plant), low, high)
    continuous = by_voltage & (mode == CONTINUOUS)
    unusable = on & continuous & ((vm_pu <= 0) | (vm_pu >= 2))
    shunts.refuse(unusable, "vswhi", "and VSWLO are no band of voltages. Give them in per unit.")
    other_aim = (held.target[at] >= 0) & (held.target[at] != regulated)
    overruled = continuous & (other_aim | (np.abs(vm_pu - of_plant) > 0))
    draft.note(
        "The continuous shunt at bus {} would work against a plant's voltage control, and stays "
        "at its BINIT.",
        draft.number[at[on & overruled]],
    )
    draft.note(
        "The switched shunt at bus {} follows another device (MODSW 3 to 6), which is not "
        "modelled. It stays at its BINIT, unless a dispatch moves it.",
        draft.number[at[on & (mode > CONTINUOUS)]],
    )
    shared = {"circuit": shunts.text("shntid", "1"), "in_service": on, "psse_record": shunts.keys()}
    svc, percent = continuous & ~overruled, shunts.numbers("rmpct", 100)
    # A case may have been solved with its shunts locked, or for other voltages than it states.
    stored, present = draft.vm[regulated], shunts.numbers("binit", 0)
    at_end = np.abs(present - np.where(stored < vm_pu, highest, lowest)) <= _PRINTED_MVAR
    off_band = svc & np.isnan(of_plant) & (np.abs(stored - vm_pu) > _PRINTED_PU) & ~at_end
    off_band &= np.ptp(draft.va) > 0  # a flat start says nothing
    vm_pu = np.where(off_band, stored, vm_pu)
    draft.note(
        "The continuous shunt at bus {} is stored outside its band, although it has Mvar to spare. "
        "It holds the stored voltage; with --regulate shunts it keeps its band.",
        draft.number[at[on & off_band]],
    )
    draft.add(
        "gen",
        svc,
        compensator="svc",
        **dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), 0.0),
        min_regulated_vm_pu=low,
        max_regulated_vm_pu=high,
        min_q_mvar=lowest,
        max_q_mvar=highest,
        regulation_share=np.where(percent > 0, percent, 100),
        **draft.holding(at, regulated, vm_pu),
        **shared,
    )
    banded = by_voltage & (mode == DISCRETE)
    step_mvar, steps = _steps(draft, shunts, ~svc, counts, sizes)
    draft.add_shunts(
        ~svc,
        at,
        -1j * step_mvar,
        rpd_control=np.where((mode != LOCKED) & (lowest < highest), np.nan, 0.0),
        regulated_bus=np.where(banded, draft.number[regulated], np.nan),
        min_regulated_vm_pu=np.where(banded, low, np.nan),
        max_regulated_vm_pu=np.where(banded, high, np.nan),
        **steps,
        **shared,
    )


def _blocks(shunts: Records) -> tuple[np.ndarray, np.ndarray]:
    """The number of steps in service and the Mvar of one step, by shunt and block."""
    counts = np.column_stack([shunts.whole(f"n{k}", 0) for k in BLOCKS])
    sizes = np.column_stack([shunts.numbers(f"b{k}", 0) for k in BLOCKS])
    for k, own in zip(BLOCKS, counts.T, strict=True):
        unusable = (own < 0) | (own > MAX_POSITIONS // 10)
        shunts.refuse(unusable, f"n{k}", f"is no number of steps. Give 0 to {MAX_POSITIONS // 10}.")
    before_end = np.logical_and.accumulate((counts != 0) & (sizes != 0), axis=1)
    in_service = np.column_stack([shunts.codes(f"s{k}", 1, (0, 1)) for k in BLOCKS])
    return counts * before_end * in_service, sizes


def _steps(
    draft: Draft, shunts: Records, chosen: Bools, counts: np.ndarray, sizes: np.ndarray
) -> tuple[Floats, dict[str, Any]]:
    """The Mvar of one step, and the columns that give each shunt its steps and its BINIT."""
    present, any_order = shunts.numbers("binit", 0), shunts.codes("adjm", 0, (0, 1)) == 1
    step_mvar, step, most = present.copy(), np.ones(len(shunts)), np.ones(len(shunts), np.int64)
    tables = np.full(len(shunts), np.nan)
    too_many = []
    for k in np.flatnonzero(chosen & counts.any(axis=1)):
        each = np.repeat(sizes[k], counts[k])
        if (each == each[0]).all():
            step_mvar[k], step[k], most[k] = each[0], snapped(present[k] / each[0]), len(each)
            continue
        levels = _any_order(each) if any_order[k] else _input_order(each)
        if len(levels) >= MAX_POSITIONS:
            levels = _input_order(each)
            too_many.append(k)
        # From step 1, since pandapower divides a tabulated power by its step.
        positions, most[k] = np.arange(1.0, len(levels) + 1), len(levels)
        nearest = np.abs(levels - present[k]).argmin()
        step[k] = positions[nearest]
        if abs(levels[nearest] - present[k]) > _SAME_MVAR:
            step[k] = np.interp(present[k], levels, positions, 0.5, len(levels) + 0.5)
            positions, levels = np.append(positions, step[k]), np.append(levels, present[k])
        tables[k] = draft.add_steps(
            "shunt_characteristic_table", step=positions, q_mvar=0.0 - levels, p_mw=0.0
        )
    draft.note(
        "The blocks of the switched shunt at bus {} have too many combinations (ADJM 1), and "
        "switch in their input order.",
        shunts.whole("ibus")[too_many],
    )
    tabulated = {"step_dependency_table": tables > 0, "id_characteristic_table": tables}
    return step_mvar, {"step": step + 0.0, "max_step": most, **tabulated}


def _input_order(each: Floats) -> Floats:
    """The Mvar that can be reached: reactors one after another, or else capacitors."""
    return np.concatenate([each[each < 0].cumsum()[::-1], [0.0], each[each > 0].cumsum()])


def _any_order(each: Floats) -> Floats:
    levels = np.zeros(1)
    for mvar in each:
        if len(levels) < MAX_POSITIONS:
            levels = np.unique(np.append(levels, levels + mvar).round(9))
    return levels
