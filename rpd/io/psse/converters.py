"""The DC lines and FACTS devices of a PSS/E case, in the steady state that they are set to."""

from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.io.psse.draft import Draft, limit
from rpd.io.psse.lines import LEAST_REACTANCE_PU, impedance_columns
from rpd.io.psse.records import Records

_BLOCKED, _CURRENT = 0, 2  # MDC; 1 holds the power
_POWER = 2  # the TYPE of the VSC that holds the power; 1 holds the DC voltage
_FLOW, _BYPASSED, _IMPEDANCE = 1, 2, 3  # a FACTS device's MODE
_ROUNDS = 30  # of the iteration between a VSC line's current and its losses


def add_converters(draft: Draft) -> None:
    for section, add in (
        ("twotermdc", _add_two_terminal),
        ("vscdc", _add_vsc),
        ("facts", _add_facts),
    ):
        if len(records := draft.file[section]):
            add(draft, records)


def _quoted(records: Records, chosen: Bools) -> list[str]:
    return [f"'{name}'" for name in records.text("name")[chosen]]


def _add_draw(
    draft: Draft, records: Records, part: str, at: Ints, rows: Bools, p_mw: Any, q_mvar: Any
) -> None:
    own = {"name": records.text("name"), "in_service": True, "psse_record": records.keys(part)}
    draft.add_wards(rows, at, p_mw + 1j * q_mvar, 0j, **own)


def _add_two_terminal(draft: Draft, lines: Records) -> None:
    ends = {end: draft.buses(lines, f"ip{end}") for end in "ri"}
    mode, setting = lines.codes("mdc", _BLOCKED, range(3)), lines.numbers("setvl")
    on = (mode != _BLOCKED) & (setting != 0) & draft.live[ends["r"]] & draft.live[ends["i"]]
    ohm, compounding = lines.numbers("rdc"), lines.numbers("rcomp", 0)
    scheduled = lines.numbers("vschd")
    # The scheduled kV hold at `compounding` ohms from the inverter. A positive power is the
    # rectifier's, and a negative one the inverter's.
    beyond = np.where(setting > 0, ohm, 0) - compounding
    ka = np.where(mode == _CURRENT, np.abs(setting) / 1e3, _ka(scheduled, beyond, np.abs(setting)))
    inverter_kv = scheduled - compounding * ka
    complaint = "cannot be carried at the scheduled voltage. Check it, VSCHD and RDC."
    lines.refuse(on & ~((ka > 0) & (inverter_kv > 0)), "setvl", complaint)
    for end, kv, sign in (("r", inverter_kv + ohm * ka, 1), ("i", inverter_kv, -1)):
        mvar = kv * ka * _mvar_per_mw(lines, end, draft.vm[ends[end]], kv, ka, sign)
        lines.refuse(on & ~np.isfinite(mvar), f"xc{end}", "leaves no way to commutate. Check it.")
        copper_mw = 2 * lines.numbers(f"nb{end}") * lines.numbers(f"rc{end}") * ka**2
        _add_draw(draft, lines, end, ends[end], on, sign * kv * ka + copper_mw, mvar)
    draft.note(
        "Two-terminal DC line {} is a fixed power at each end: its scheduled MW, and the Mvar that "
        "its converters draw at the stored voltages. Its loss is not in loss_mw.",
        _quoted(lines, on),
    )
    capacitors = (lines.numbers("xcapr", 0) != 0) | (lines.numbers("xcapi", 0) != 0)
    draft.note(
        "The commutating capacitors of DC line {} are left out.", _quoted(lines, on & capacitors)
    )


def _ka(kv: Floats, ohm: Floats, mw: Floats) -> Floats:
    """The current at which (kv + ohm * current) * current is `mw`."""
    return 2 * mw / (kv + np.sqrt(kv**2 + 4 * ohm * mw))


def _mvar_per_mw(lines: Records, end: str, vm: Floats, kv: Floats, ka: Floats, sign: int) -> Floats:
    """Of six-pulse bridges. The tap keeps the firing or margin angle within its range."""
    bridges, reactance = lines.numbers(f"nb{end}"), lines.numbers(f"xc{end}")
    turns = lines.numbers(f"tr{end}", 1) / lines.numbers(f"tap{end}", 1)
    no_load_kv = 3 * np.sqrt(2) / np.pi * vm * lines.numbers(f"ebas{end}") * turns
    overlap_kv = 3 / np.pi * reactance * ka
    needed_kv = kv / bridges + overlap_kv + sign * 2 * lines.numbers(f"rc{end}") * ka
    least, most = np.sort(np.radians([lines.numbers(f"anm{side}{end}") for side in "nx"]), axis=0)
    start = np.clip(np.arccos(np.minimum(needed_kv / no_load_kv, 1)), least, most)
    stop = np.arccos(np.cos(start) * (1 - 2 * overlap_kv / needed_kv))
    with_overlap = (2 * (stop - start) + np.sin(2 * start) - np.sin(2 * stop)) / (
        np.cos(2 * start) - np.cos(2 * stop)
    )
    return np.where(reactance == 0, np.tan(start), with_overlap)


def _add_vsc(draft: Draft, lines: Records) -> None:
    at = np.array([draft.buses(lines, f"ibus{end}") for end in "12"])
    kinds = np.array([lines.codes(f"type{end}", None, range(3)) for end in "12"])
    on = (lines.codes("mdc", 1, (0, 1)) == 1) & kinds.all(axis=0) & draft.live[at].all(axis=0)
    complaint = "equals TYPE1. One converter must hold the DC voltage (1), the other the power (2)."
    lines.refuse(on & (kinds[0] == kinds[1]), "type2", complaint)
    fed = _vsc_powers(lines, (kinds[1] == _POWER).astype(int))
    complaint = "and DCSET2 give no state of the DC line. Check them and RDC."
    lines.refuse(on & ~np.isfinite(fed).all(axis=0), "dcset1", complaint)

    holds = np.array([lines.codes(f"mode{end}", 1, (1, 2)) == 1 for end in "12"])
    setting = np.array([lines.numbers(f"acset{end}", 1) for end in "12"])
    regulated = np.array([draft.regulated(lines, f"vsreg{k + 1}", at[k]) for k in (0, 1)])
    q_min = np.array([limit(lines.limits(f"minq{end}", np.nan)) for end in "12"])
    q_max = np.array([limit(lines.limits(f"maxq{end}", np.nan)) for end in "12"])
    for k in (0, 1):
        unusable = (setting[k] == 0) | np.where(
            holds[k], (setting[k] < 0) | (setting[k] >= 2), np.abs(setting[k]) > 1
        )
        lines.refuse(on & unusable, f"acset{k + 1}", "does not suit its MODE. Correct it.")
        lines.refuse(on & (q_min[k] > q_max[k]), f"minq{k + 1}", "is above MAXQ. Correct them.")

    # pandapower's DC line holds the voltages of both its own buses.
    whole = on & (holds & (regulated == at)).all(axis=0)
    sending = (fed[1] < fed[0]).astype(int)
    columns = {}
    for side, end in (("from", sending), ("to", 1 - sending)):
        columns[f"{side}_bus"] = draft.number[np.choose(end, at)]
        columns[f"vm_{side}_pu"] = np.choose(end, setting)
        columns[f"min_q_{side}_mvar"] = np.choose(end, q_min)
        columns[f"max_q_{side}_mvar"] = np.choose(end, q_max)
    draft.add(
        "dcline",
        whole,
        p_mw=-np.choose(sending, fed),
        loss_mw=-fed.sum(axis=0),
        loss_percent=0.0,
        in_service=True,
        psse_record=lines.keys(),
        **dict.fromkeys(("name", "circuit"), lines.text("name")),
        **columns,
    )
    for k in (0, 1):
        q_mvar = fed[k] * np.sqrt(1 - setting[k] ** 2) / setting[k]
        _add_draw(draft, lines, str(k + 1), at[k], on & ~whole & ~holds[k], -fed[k], -q_mvar)
        draft.add(
            "gen",
            on & ~whole & holds[k],
            **dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), fed[k]),
            min_q_mvar=q_min[k],
            max_q_mvar=q_max[k],
            **_source(lines, f"rmpct{k + 1}", str(k + 1)),
            **draft.holding(at[k], regulated[k], setting[k]),
        )
    draft.note(
        "VSC DC line {} carries its scheduled MW, less its losses. Its only limits are "
        "MAXQ and MINQ.",
        _quoted(lines, on),
    )
    draft.note(
        "The converters of VSC DC line {} are separate elements, since one holds a power factor "
        "or a remote bus. The line's loss is not in loss_mw.",
        _quoted(lines, on & ~whole),
    )


def _vsc_powers(lines: Records, by_power: Ints) -> Floats:
    """The MW that each converter feeds into its bus. `by_power` is the one that holds the power."""

    def both(name: str) -> list[Floats]:
        """Of that converter, and of the one that holds the DC voltage."""
        values = [lines.numbers(f"{name}{end}", 0) for end in "12"]
        return [np.choose(by_power, values), np.choose(1 - by_power, values)]

    (mw, kv), ohm = both("dcset"), lines.numbers("rdc", 0)
    fixed_kw, kw_per_a, least_kw = (np.array(both(name)) for name in ("aloss", "bloss", "minloss"))
    ka: Floats = np.zeros(len(lines))
    for _ in range(_ROUNDS):
        loss_mw = np.maximum(fixed_kw + kw_per_a * np.abs(ka) * 1e3, least_kw) / 1e3
        ka = _ka(kv, -ohm, mw + loss_mw[0])
    other = -(kv * ka + loss_mw[1])
    return np.where(by_power == 0, [mw, other], [other, mw])


def _source(records: Records, share_field: str, part: str = "") -> dict[str, Any]:
    percent = records.numbers(share_field, 100)
    return {
        "name": records.text("name"),
        "circuit": records.text("name"),
        "regulation_share": np.where(percent > 0, percent, 100),
        "in_service": True,
        "psse_record": records.keys(part),
    }


def _add_facts(draft: Draft, devices: Records) -> None:
    start, end = draft.buses(devices, "ibus"), draft.buses(devices, "jbus", optional=True)
    mode = devices.codes("mode", 1, range(9))
    on = (mode != 0) & draft.live[start] & ((end < 0) | draft.live[end])
    series = on & (end >= 0)
    devices.refuse(series & (start == end), "jbus", "is also bus I. Give 0 for a STATCOM.")
    left_out = series & (mode > _IMPEDANCE)
    mvar, vm_pu = devices.limits("shmx", np.inf), devices.numbers("vset", 1)
    statcom = on & ~left_out & (mvar > 0)
    unusable = statcom & ((vm_pu <= 0) | (vm_pu >= 2))
    devices.refuse(unusable, "vset", "is no voltage. Give it in per unit.")
    draft.add(
        "gen",
        statcom,
        compensator="statcom",
        **dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), 0.0),
        min_q_mvar=-limit(mvar),
        max_q_mvar=limit(mvar),
        **_source(devices, "rmpct"),
        **draft.holding(start, draft.regulated(devices, "fcreg", start), vm_pu),
    )

    by_flow, p_mw = series & (mode == _FLOW), devices.numbers("pdes", 0)
    _add_draw(draft, devices, "i", start, by_flow, p_mw, 0.0)
    _add_draw(draft, devices, "j", end, by_flow, -p_mw, -devices.numbers("qdes", 0))
    z = np.where(
        mode == _IMPEDANCE, devices.numbers("set1", 0) + 1j * devices.numbers("set2", 0), 0
    )
    draft.add(
        "impedance",
        series & np.isin(mode, (_BYPASSED, _IMPEDANCE)),
        **impedance_columns(
            draft, start, end, np.where(np.abs(z) < LEAST_REACTANCE_PU, 1j * LEAST_REACTANCE_PU, z)
        ),
        **dict.fromkeys(("name", "circuit"), devices.text("name")),
        in_service=True,
        psse_record=devices.keys("series"),
    )
    draft.note(
        "The series element of FACTS device {} keeps its set flow or impedance, without limits.",
        _quoted(devices, series & ~left_out),
    )
    draft.note(
        "FACTS device {} is left out, as an open branch: its MODE (4 to 8) is not modelled.",
        _quoted(devices, left_out),
    )
