"""The two- and three-winding transformers of a PSS/E case.

Each winding is an ideal transformer between its bus and the leakage impedance. The magnetising
admittance is at bus I, outside the ratio. Windings 1, 2 and 3 become pandapower's hv, mv and lv
side (or hv and lv), whichever has the higher voltage.
"""

from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.core.notes import Info
from rpd.grid.ratings import UNRATED, end_column
from rpd.io.matpower.conversion import short_circuit_percents, transformer_columns
from rpd.io.psse.draft import Draft
from rpd.io.psse.lines import LEAST_REACTANCE_PU, impedance_columns, note_doubts
from rpd.io.psse.ratings import emergency_percents, rated_in_mva
from rpd.io.psse.records import Records
from rpd.io.psse.windings import ASYMMETRIC, MVAR_FLOW, VOLTAGE, Corrections, TapChangers, Windings

SIDES = ("hv", "mv", "lv")
_PAIRS = ("1_2", "2_3", "3_1")
_ONE_WINDING_OUT = (4, 2, 3)  # the STAT that takes out winding 1, 2 or 3
_AT_TERMINAL = 1e-12  # of the leakage lies before the magnetising branch: pandapower divides by it
_LIFT_MARGIN_PU = 1e-3  # keeps the impedance that undoes a lift from being tiny
_STEPS = "trafo_characteristic_table"


def add_transformers(draft: Draft) -> None:
    records, corrections = draft.file["transformer"], Corrections(draft.file["impcor"])
    three = records.whole("kbus", 0) != 0
    if not three.all():
        _add_two_winding(draft, records.where(~three), corrections)
    if three.any():
        _add_three_winding(draft, records.where(three), corrections)


def tapped_windings(windings: list[Windings]) -> Ints:
    """Which winding has pandapower's one tap changer: one that regulates, or else may move."""
    rank = [np.select([w.regulated >= 0, w.free, w.mode != 0], [3, 2, 1], 0) for w in windings]
    return np.argmax(rank, axis=0)


def _add_two_winding(draft: Draft, records: Records, corrections: Corrections) -> None:
    first, second = (Windings.read(draft, records, number) for number in (1, 2))
    records.refuse(first.bus == second.bus, "jbus", "is also bus I. Correct or remove the record.")
    on = records.in_service() & draft.live[first.bus] & draft.live[second.bus]
    circuits, taps = records.text("ckt", "1"), TapChangers(first)
    note_doubts(draft, first.mva, circuits, first.bus, second.bus)
    _note_taps(draft, first, taps, on, circuits, first.bus, second.bus)
    z, y = _impedance(draft, records, "1_2"), _magnetising(draft, records, first)
    short = np.abs(z) < LEAST_REACTANCE_PU
    z[short] = 1j * LEAST_REACTANCE_PU
    draft.note(
        f"Transformer {{}} has no impedance, so {LEAST_REACTANCE_PU:g} pu stands in.",
        draft.label(on & short, circuits, first.bus, second.bus),
    )
    rating = np.nan_to_num(first.mva[0], nan=UNRATED)
    percent, (ratio, angle) = 100 * rating / draft.base_mva, first.untapped

    # pandapower has the magnetising branch inside the ratio. A tap on its other side, with the
    # inverse ratio and an impedance to match, keeps that branch the same at every position.
    inverse = ~first.shifts & (y != 0) & first.free
    tabulated = inverse | ((first.table != 0) & np.isfinite(first.low))
    inverse |= tabulated & ~first.shifts & (y != 0)
    tables = np.full(len(records), np.nan)
    for k in np.flatnonzero(tabulated).tolist():
        positions, ratios, angles = taps.steps(k)
        series = z[k] * corrections.factor(first.table[k], ratios, angles)
        vk, vkr = short_circuit_percents(series * ratios**2 if inverse[k] else series, percent[k])
        tables[k] = draft.add_steps(
            _STEPS,
            step=positions,
            voltage_ratio=1 / ratios if inverse[k] else ratios / ratio[k],
            angle_deg=angles - angle[k],
            vk_percent=vk,
            vkr_percent=vkr,
        )
    inside = np.where(inverse, y, y * first.ratio**2)
    draft.add(
        "trafo",
        np.ones(len(records), dtype=bool),
        hv_bus=draft.number[first.bus],
        lv_bus=draft.number[second.bus],
        vn_hv_kv=draft.kv[first.bus] * ratio,
        vn_lv_kv=draft.kv[second.bus] * second.ratio,
        shift_degree=angle,
        **transformer_columns(z * corrections.present(first), inside, rating, draft.base_mva),
        leakage_resistance_ratio_hv=_AT_TERMINAL,
        leakage_reactance_ratio_hv=_AT_TERMINAL,
        tap_side=np.where(inverse, "lv", "hv").astype(object),
        **taps.columns(draft),
        **_shared(records, on, tables),
        df=1.0,
        **_rating_units(draft, first.mva[0], hv=ratio, lv=0 * ratio),
        **emergency_percents(first.mva, UNRATED),
    )


def _add_three_winding(draft: Draft, records: Records, corrections: Corrections) -> None:
    windings = [Windings.read(draft, records, number) for number in (1, 2, 3)]
    ends, circuits = [w.bus for w in windings], records.text("ckt", "1")
    twice = (ends[0] == ends[1]) | (ends[1] == ends[2]) | (ends[2] == ends[0])
    records.refuse(twice, "kbus", "and buses I and J are not three buses. Correct them.")
    status = records.codes("stat", 1, range(5))
    closed = np.array(
        [(status != out) & draft.live[bus] for out, bus in zip(_ONE_WINDING_OUT, ends, strict=True)]
    )
    on = (status != 0) & (closed.sum(axis=0) >= 2)
    which = tapped_windings(windings)
    tapped = Windings.chosen(windings, which)
    taps = TapChangers(tapped)
    note_doubts(draft, np.stack([w.mva for w in windings], axis=1), circuits, *ends)
    _note_taps(draft, tapped, taps, on, circuits, *ends)
    draft.note(
        "Transformer {} has tap changers on several windings. Only one of them can move.",
        draft.label(on & (np.sum([w.free for w in windings], axis=0) > 1), circuits, *ends),
    )

    measured = np.array([_impedance(draft, records, pair) for pair in _PAIRS])
    factors = np.array([corrections.present(w) for w in windings])
    of_pairs = records.codes("zcod", 0, (0, 1)) == 1
    pairs = _corrected(measured, factors, of_pairs)
    lift = _lift(pairs.imag, which)
    rating = np.nan_to_num([w.mva[0] for w in windings], nan=UNRATED)
    percent = 100 * np.minimum(rating, np.roll(rating, -1, axis=0)) / draft.base_mva
    ratio, angle = tapped.untapped
    tables = np.full(len(records), np.nan)
    for k in np.flatnonzero((tapped.table != 0) & np.isfinite(tapped.low)).tolist():
        positions, ratios, angles = taps.steps(k)
        stepped = factors[:, [k]].repeat(len(positions), axis=1)
        stepped[which[k]] = corrections.factor(tapped.table[k], ratios, angles)
        own = _corrected(measured[:, [k]], stepped, of_pairs[k])
        lift[:, [k]] = _lift(own.imag.min(axis=1, keepdims=True), which[[k]])
        tables[k] = draft.add_steps(
            _STEPS,
            step=positions,
            voltage_ratio=ratios / ratio[k],
            angle_deg=angles - angle[k],
            **_pair_percents(own, lift[:, [k]], percent[:, [k]]),
        )

    columns: dict[str, Any] = _pair_percents(pairs, lift, percent)
    angles = np.array([np.where(which == k, angle, w.angle) for k, w in enumerate(windings)])
    for k, (side, winding) in enumerate(zip(SIDES, windings, strict=True)):
        buses = _terminals(draft, records, winding, lift[k], side)
        turns = np.where(which == k, ratio, winding.ratio)
        columns[f"{side}_bus"], columns[f"sn_{side}_mva"] = buses, rating[k]
        columns[f"vn_{side}_kv"] = draft.kv[winding.bus] * turns
        columns |= _rating_units(draft, winding.mva[0], **{side: turns})
        draft.add(
            "switch",
            ~closed[k],
            bus=buses,
            element=np.arange(len(records)),
            et="t3",
            closed=False,
            z_ohm=0.0,
            circuit=circuits,
            psse_record=records.keys(side),
        )
    draft.add(
        "trafo3w",
        np.ones(len(records), dtype=bool),
        **columns,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_mv_degree=angles[0] - angles[1],
        shift_lv_degree=angles[0] - angles[2],
        tap_side=np.array(SIDES, dtype=object)[which],
        **taps.columns(draft),
        **_shared(records, on, tables),
        **_emergency_columns(windings),
    )
    # pandapower's own magnetising branch lies inside a winding, where it would change voltages.
    y = _magnetising(draft, records, windings[0])
    draft.add_wards(
        (y != 0) & closed[0],
        ends[0],
        0j,
        y.conj() * draft.base_mva,
        name="magnetising",
        in_service=on,
        magnetises_trafo3w=np.arange(len(records), dtype=float),
        psse_record=records.keys("magnetising"),
    )
    draft.note(
        Info("The no-load loss of transformer {} is drawn at its bus I, but is not in loss_mw."),
        draft.label(on & closed[0] & (y.real != 0), circuits, *ends),
    )


def _shared(records: Records, on: Bools, tables: Floats) -> dict[str, Any]:
    return {
        "name": records.text("name"),
        "in_service": on,
        "max_loading_percent": 100.0,
        "circuit": records.text("ckt", "1"),
        "tap_dependency_table": tables > 0,
        "id_characteristic_table": tables,
        "tap_steps_are_equal": np.where(tables > 0, 1.0, np.nan),
        "psse_record": records.keys(),
    }


def _impedance(draft: Draft, records: Records, pair: str) -> Complexes:
    """Between two windings, in per unit of the system's base power."""
    code = records.codes("cz", 1, (1, 2, 3))
    r, x = records.numbers(f"r{pair}", 0), records.numbers(f"x{pair}")
    base = _winding_base(draft, records, pair, code != 1)
    by_test = code == 3  # the load loss in W, and the magnitude of the impedance
    r = np.where(by_test, r / 1e6 / base, r)
    complaint = "is less than the resistance that the load loss gives. Check both, and CZ."
    records.refuse(by_test & (np.abs(x) < np.abs(r)), f"x{pair}", complaint)
    x = np.where(by_test, np.copysign(np.sqrt(x**2 - r**2), x), x)
    return np.asarray((r + 1j * x) * draft.base_mva / base, complex)


def _magnetising(draft: Draft, records: Records, first: Windings) -> Complexes:
    """In per unit of the system's base power and of bus I's voltage."""
    g, b = records.numbers("mag1", 0), records.numbers("mag2", 0)
    by_test = records.codes("cm", 1, (1, 2)) == 2  # the no-load loss in W, and the current
    base = _winding_base(draft, records, "1_2", by_test)
    loss = g / 1e6 / base
    # A current that is too small for the loss has been left out.
    tested = loss - 1j * np.sqrt(np.maximum(b**2 - loss**2, 0))
    return np.where(by_test, tested * base / draft.base_mva / first.nominal**2, g + 1j * b)


def _winding_base(draft: Draft, records: Records, pair: str, used: Bools) -> Floats:
    base = records.numbers(f"sbase{pair}", draft.base_mva)
    records.refuse(used & (base < 1e-6), f"sbase{pair}", "is not positive. Give it in MVA.")
    return np.where(used, base, draft.base_mva)


def _corrected(measured: Complexes, factors: Complexes, of_pairs: Any) -> Complexes:
    """The impedances 1-2, 2-3 and 3-1, with each winding's factor on its own leg or on its pair."""
    pairs = measured * np.where(of_pairs, factors, 1)
    legs = (pairs + np.roll(pairs, 1, axis=0) - np.roll(pairs, -1, axis=0)) / 2
    legs = legs * np.where(of_pairs, 1, factors)
    # The legs of a star may well have no reactance, but pandapower's must.
    legs = np.where(
        np.abs(legs.imag) < LEAST_REACTANCE_PU, legs.real + 1j * LEAST_REACTANCE_PU, legs
    )
    return legs + np.roll(legs, -1, axis=0)


def _lift(x: Floats, tapped: Ints) -> Floats:
    """The reactance to add to each winding, so that none between two windings is negative.

    pandapower loses the sign of those. The winding with the tap changer gets none.
    """
    lift, each = np.zeros(x.shape), np.arange(x.shape[1])
    after, before = (tapped + 1) % 3, (tapped + 2) % 3
    lift[before, each] = np.maximum(-x[before, each], 0)
    lift[after, each] = np.maximum(-x[tapped, each], -x[after, each] - lift[before, each])
    return np.where(lift > 0, lift + _LIFT_MARGIN_PU, 0)


def _terminals(draft: Draft, records: Records, winding: Windings, lift: Floats, side: str) -> Ints:
    """The buses of one winding. A lifted one ends within the unit, before a reactance of -lift."""
    buses, keys = draft.number[winding.bus], records.keys(side)
    for k in np.flatnonzero(lift).tolist():
        name = f"inside the winding at bus {buses[k]}"
        buses[k] = draft.add_inner_bus(winding.bus[k], name=name, psse_record=keys[k])
    series = impedance_columns(draft, winding.bus, winding.bus, -1j * lift * winding.ratio**2)
    own = {"to_bus": buses, "in_service": True, "psse_record": keys}
    draft.add("impedance", lift > 0, **(series | own))
    draft.note(
        Info(
            "A transformer has a negative reactance between two windings. To model that, a part "
            "of it is an impedance to the added bus {}."
        ),
        buses[lift > 0],
    )
    return buses


def _rating_units(draft: Draft, mva: Floats, **turns: Floats) -> dict[str, Any]:
    """A rated current is stated at its bus's base voltage, but in the net at the winding's.

    A side with no `turns` has no rating: the current of a two-winding unit is that of winding 1.
    """
    in_mva = rated_in_mva(draft.file, "xfrrat", 0, len(mva))
    columns: dict[str, Any] = {"rating_is_mva": in_mva}
    for side, ratio in turns.items():
        if (off_base := ~in_mva.astype(bool) & np.isfinite(mva) & (ratio != 1)).any():
            columns[end_column("A", side)] = np.where(off_base, 100 * ratio, np.nan)
    return columns


def _emergency_columns(windings: list[Windings]) -> dict[str, Floats]:
    """The least percent of any winding, and each one's own where they differ."""
    rated, columns = np.isfinite([w.mva[0] for w in windings]), {}
    percents = [emergency_percents(w.mva) for w in windings]
    for letter, name in zip("BC", percents[0], strict=True):
        each = np.array([own[name] for own in percents])
        columns[name] = np.fmin.reduce(each)
        if (differ := (rated & (each != columns[name])).any(axis=0) & (columns[name] > 0)).any():
            for side, own in zip(SIDES, each, strict=True):
                columns[end_column(letter, side)] = np.where(differ, own, np.nan)
    return columns


def _pair_percents(pairs: Complexes, lift: Floats, percent: Floats) -> dict[str, Floats]:
    columns, pairs = {}, pairs + 1j * (lift + np.roll(lift, -1, axis=0))
    for side, vk, vkr in zip(SIDES, *short_circuit_percents(pairs, percent), strict=True):
        columns[f"vk_{side}_percent"], columns[f"vkr_{side}_percent"] = np.abs(vk), vkr
    return columns


def _note_taps(
    draft: Draft, winding: Windings, taps: TapChangers, on: Bools, circuits: np.ndarray, *ends: Ints
) -> None:
    mode, ranged = winding.mode, np.isfinite(winding.low)
    doubts = {
        "Transformer {} is set to control a flow or a DC line (COD 2 to 5), which is not modelled. "
        "It keeps its present tap, unless a study moves it.": (
            (mode >= MVAR_FLOW) & (mode <= ASYMMETRIC)
        ),
        "Transformer {} is set to control, but RMA, RMI and NTP give no range. Its tap is fixed.": (
            (mode > 0) & ~ranged
        ),
        "Transformer {} is set to hold a voltage, but its CONT is no bus of the file.": (
            (mode == VOLTAGE) & ranged & (winding.regulated < 0)
        ),
        "The load-drop compensation (CR, CX) of transformer {} is not used.": winding.compensated,
        "Transformer {} has too many tap positions (NTP), so that only some are used.": (
            winding.free & (taps.stride > 1)
        ),
    }
    for text, chosen in doubts.items():
        draft.note(text, draft.label(on & chosen, circuits, *ends))
