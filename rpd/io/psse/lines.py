"""The branches of a PSS/E case that are no transformers: lines, ties and switching devices."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.grid.ratings import UNRATED
from rpd.io.psse.draft import Draft
from rpd.io.psse.ratings import branch_ratings, emergency_percents, rated_in_mva
from rpd.io.psse.records import Records

LEAST_REACTANCE_PU = 1e-6  # with less, rounding keeps a power flow from converging


def add_lines(draft: Draft) -> None:
    _add(draft, draft.file["acline"], draft.file["acline"].in_service())
    for devices in (draft.file["sysswd"], draft.file["subswd"]):
        _add(draft, devices, devices.codes("stat", 1, (0, 1, 2)) != 0)  # 2 is stuck closed


def note_doubts(draft: Draft, mva: Floats, circuits: np.ndarray, *ends: Ints) -> None:
    """`mva` has the ratings of one winding, or of each."""
    mva = mva.reshape(3, -1, len(circuits))
    only_emergency = (np.isnan(mva[0]) & np.isfinite(mva[1:]).any(axis=0)).any(axis=0)
    draft.note(
        "Branch {} has an emergency rating but no rating A, and counts as unrated"
        + ("." if len(ends) == 3 else " unless that one is chosen."),
        draft.label(only_emergency, circuits, *ends),
    )
    names = pd.DataFrame(np.sort(ends, axis=0).T).assign(circuit=circuits)
    draft.note(
        "Branch {} is in the file more than once. Each record counts, as a parallel circuit.",
        draft.label(names.duplicated().to_numpy(), circuits, *ends),
    )


def _add(draft: Draft, records: Records, closed: Bools) -> None:
    if not len(records):
        return
    start, end = draft.buses(records, "ibus"), draft.buses(records, "jbus")
    records.refuse(start == end, "jbus", "is also the branch's bus I. Correct or remove it.")
    on, circuits = closed & draft.live[start] & draft.live[end], records.text("ckt", "1")
    x_default = 1e-4 if records.section == "sysswd" else None
    z = records.numbers("rpu", 0) + 1j * records.numbers("xpu", x_default)
    charging = 0.5j * records.numbers("bpu", 0)
    y_start = records.numbers("gi", 0) + 1j * records.numbers("bi", 0) + charging
    y_end = records.numbers("gj", 0) + 1j * records.numbers("bj", 0) + charging
    mva, kv = branch_ratings(draft.file, records), draft.kv[start]
    note_doubts(draft, mva, circuits, start, end)

    zero = (z.real == 0) & (np.abs(z.imag) <= draft.file.zero_impedance_pu)
    one_level = kv == draft.kv[end]
    # pandapower gives the buses that a switch joins one base voltage.
    tie = one_level & (zero | (np.abs(z) < LEAST_REACTANCE_PU / 10))
    z = np.where(zero | (np.abs(z) < LEAST_REACTANCE_PU / 10), 1j * LEAST_REACTANCE_PU, z)
    named = {"name": records.text("name"), "circuit": circuits, "psse_record": records.keys()}
    unit = {"rating_is_mva": rated_in_mva(draft.file, "nxfrat", 1, len(records))}
    rated = np.isfinite(mva).any(axis=0)
    percents = emergency_percents(mva, UNRATED * np.sqrt(3) * kv)
    draft.add(
        "switch",
        tie,
        bus=draft.number[start],
        element=draft.number[end],
        et="b",
        type="CB",
        closed=on,
        z_ohm=0.0,
        in_ka=np.where(rated, np.nan_to_num(mva[0] / (np.sqrt(3) * kv), nan=UNRATED), np.nan),
        **(percents | unit if (tie & rated).any() else {}),
        **named,
    )
    for side, at, y in (("i", start, y_start), ("j", end, y_end)):
        own = {"in_service": on, "name": "shunt of a tie", "psse_record": records.keys(side)}
        draft.add_wards(tie & (y != 0), at, 0j, y.conj() * draft.base_mva, **own)

    shared = named | {"max_loading_percent": 100.0}
    shared |= {"in_service": on, **unit}
    # A pandapower line has one voltage level, and the same shunt at both ends.
    is_line, ohms = one_level & (y_start == y_end), kv**2 / draft.base_mva
    draft.add(
        "line",
        ~tie & is_line,
        from_bus=draft.number[start],
        to_bus=draft.number[end],
        length_km=1.0,
        r_ohm_per_km=z.real * ohms,
        x_ohm_per_km=z.imag * ohms,
        c_nf_per_km=2 * y_start.imag / ohms / (2 * np.pi * draft.f_hz) * 1e9,
        g_us_per_km=2 * y_start.real / ohms * 1e6,
        max_i_ka=np.nan_to_num(mva[0] / (np.sqrt(3) * kv), nan=UNRATED),
        df=1.0,
        parallel=1,
        **percents,
        **shared,
    )
    columns = impedance_columns(draft, start, end, z, y_start, y_end)
    columns |= {
        "rating_mva": np.nan_to_num(mva[0], nan=UNRATED),
        **emergency_percents(mva, UNRATED),
    }
    draft.add("impedance", ~tie & ~is_line, **columns, **shared)


def impedance_columns(
    draft: Draft, start: Ints, end: Ints, z: Complexes, y_start: Any = 0j, y_end: Any = 0j
) -> dict[str, Any]:
    return {
        "from_bus": draft.number[start],
        "to_bus": draft.number[end],
        "sn_mva": draft.base_mva,
        **dict.fromkeys(("rft_pu", "rtf_pu"), z.real),
        **dict.fromkeys(("xft_pu", "xtf_pu"), z.imag),
        **{"gf_pu": y_start.real, "bf_pu": y_start.imag, "gt_pu": y_end.real, "bt_pu": y_end.imag},
    }
