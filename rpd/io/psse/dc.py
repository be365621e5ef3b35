"""The DC lines of a PSS/E case, in the steady state that they are set to."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.notes import Info
from rpd.grid.dc_links import LEAST_VM, LINK
from rpd.io.converted.dc_grid import EARTH, Converter, DcLine, solve_dc_grid
from rpd.io.psse.draft import Draft, limit
from rpd.io.psse.facts import add_draw, source_columns
from rpd.io.psse.records import Records

_BLOCKED, _CURRENT = 0, 2  # MDC; 1 holds the power
_POWER = 2  # the TYPE of the VSC that holds the power; 1 holds the DC voltage
# A converter's fields in the multi-terminal data, where a two-terminal line has other names.
_MULTI_TERMINAL = {"nb": "nbrdg", "anmn": "angmn", "anmx": "angmx", "tmn": "tpmn"}


def add_dc_lines(draft: Draft) -> None:
    adders = {"twotermdc": _add_two_terminal, "vscdc": _add_vsc, "ntermdc": _add_multi_terminal}
    names = pd.Series([name for section in adders for name in draft.file[section].text("name")])
    repeats = names.groupby(names).cumcount()
    draft.note("DC line {} is in the file more than once. Each record counts.", names[repeats > 0])
    labels = [
        f"{name} ({k + 1})" if k or not name else name
        for name, k in zip(names, repeats, strict=True)
    ]
    for section, add in adders.items():
        if count := len(draft.file[section]):
            add(draft, draft.file[section], np.array(labels[:count], dtype=object))
            del labels[:count]


def _add_two_terminal(draft: Draft, lines: Records, labels: np.ndarray) -> None:
    ends = {end: draft.buses(lines, f"ip{end}") for end in "ri"}
    mode, setting = lines.codes("mdc", _BLOCKED, range(3)), lines.numbers("setvl")
    on = (mode != _BLOCKED) & (setting != 0) & draft.live[ends["r"]] & draft.live[ends["i"]]
    ohm, compounding = lines.numbers("rdc"), lines.numbers("rcomp", 0)
    scheduled = lines.numbers("vschd")
    # The scheduled kV hold at `compounding` ohms from the inverter. A positive power is the
    # rectifier's, and a negative one the inverter's.
    beyond, mw = np.where(setting > 0, ohm, 0) - compounding, np.abs(setting)
    ka = 2 * mw / (scheduled + np.sqrt(scheduled**2 + 4 * beyond * mw))
    ka = np.where(mode == _CURRENT, np.abs(setting) / 1e3, ka)
    inverter_kv = scheduled - compounding * ka
    complaint = "cannot be carried at the scheduled voltage. Check it, VSCHD and RDC."
    lines.refuse(on & ~((ka > 0) & (inverter_kv > 0)), "setvl", complaint)
    for end, kv, sign in (("r", inverter_kv + ohm * ka, 1), ("i", inverter_kv, -1)):
        field = partial("{}{end}".format, end=end)
        drawn, least_vm = _bridges(lines, field, on, draft.vm[ends[end]], kv, sign * ka)
        add_draw(draft, lines, end, ends[end], on, drawn, **{LINK: labels, LEAST_VM: least_vm})
    _note_bridges(draft, lines.quoted(on))
    capacitors = (lines.numbers("xcapr", 0) != 0) | (lines.numbers("xcapi", 0) != 0)
    draft.note(
        "The commutating capacitors of DC line {} are left out.", lines.quoted(on & capacitors)
    )


def _note_bridges(draft: Draft, names: list[str]) -> None:
    draft.note(
        Info(
            "DC line {} is a fixed power at each end: its scheduled MW, and the Mvar that its "
            "converters draw at the stored voltages."
        ),
        names,
    )


def _bridges(
    records: Records, field: Callable[[str], str], on: Bools, vm: Floats, kv: Floats, ka: Floats
) -> tuple[Any, Floats]:
    """The MVA that six-pulse bridges draw, and the least AC voltage at which they reach `kv`.

    An inverter's `ka` are negative. The tap keeps the firing or margin angle within its range.
    """
    count, reactance, ohm = (records.numbers(field(name)) for name in ("nb", "xc", "rc"))
    valve_kv = records.numbers(field("ebas")) * records.numbers(field("tr"), 1)
    per_pu_kv = 3 * np.sqrt(2) / np.pi * valve_kv
    no_load_kv = per_pu_kv * vm / records.numbers(field("tap"), 1)
    overlap_kv = 3 / np.pi * reactance * np.abs(ka)
    needed_kv = kv / count + overlap_kv + 2 * ohm * ka
    degrees = [records.numbers(field(name)) for name in ("anmn", "anmx")]
    least, most = np.sort(np.radians(degrees), axis=0)
    start = np.clip(np.arccos(np.minimum(needed_kv / no_load_kv, 1)), least, most)
    stop = np.arccos(np.cos(start) * (1 - 2 * overlap_kv / needed_kv))
    with_overlap = (2 * (stop - start) + np.sin(2 * start) - np.sin(2 * stop)) / (
        np.cos(2 * start) - np.cos(2 * stop)
    )
    mvar = kv * np.abs(ka) * np.where(reactance == 0, np.tan(start), with_overlap)
    mvar[ka == 0] = 0
    records.refuse(on & ~np.isfinite(mvar), field("xc"), "leaves no way to commutate. Check it.")
    lowest_tap = np.minimum(records.numbers(field("tmn"), 0.51), records.numbers(field("tap"), 1))
    least_vm = needed_kv * lowest_tap / (per_pu_kv * np.cos(least))
    return kv * ka + 2 * count * ohm * ka**2 + 1j * mvar, least_vm


def _add_multi_terminal(draft: Draft, lines: Records, labels: np.ndarray) -> None:
    names = lines.text("name")
    lines.refuse(pd.Index(names).duplicated(), "name", "is there twice. Rename one.")
    for k in np.flatnonzero(lines.codes("mdc", _BLOCKED, range(3)) != _BLOCKED).tolist():
        line = lines.taken([k])
        converters, buses, links = (
            draft.file[part].where(draft.file[part].text("name") == names[k])
            for part in ("ntermdcconv", "ntermdcbus", "ntermdclink")
        )
        at = draft.buses(converters, "ib")
        if not len(at) or not draft.live[at].all():
            draft.note("DC line {} does not run: a converter's bus is isolated.", [f"'{names[k]}'"])
            continue
        grid = _dc_grid(line, converters, buses, links, draft.file_number[at])
        if (states := solve_dc_grid(*grid)) is None:
            complaint = "and the SETVL of the converters give no state of the line. Check them."
            raise line.error(0, "vconv", complaint)
        kv, ka, mw = np.transpose(states)
        on = np.ones(len(at), dtype=bool)
        drawn, least_vm = _bridges(
            converters, lambda f: _MULTI_TERMINAL.get(f, f), on, draft.vm[at], kv, np.sign(mw) * ka
        )
        keys = np.array([line.keys(str(row))[0] for row in converters.order], dtype=object)
        own = {"name": names[k], "psse_record": keys, LINK: labels[k], LEAST_VM: least_vm}
        draft.add_wards(on, at, drawn, 0j, in_service=True, **own)
        _note_bridges(draft, [f"'{names[k]}'"])


def _dc_grid(
    line: Records, converters: Records, buses: Records, links: Records, ac_buses: Ints
) -> tuple[list[Converter], list[DcLine]]:
    """A multi-terminal line. Its settings hold on the DC side, so the converters have no loss."""
    numbers, returns = buses.whole("idc"), buses.whole("idc2", 0)
    ends = [np.abs(links.whole(name)) for name in ("idc", "jdc")]
    for name, end in zip(("idc", "jdc"), ends, strict=True):
        links.refuse(~np.isin(end, numbers), name, "is no DC bus of this line. Correct it.")
    lines = [DcLine(*row) for row in zip(*ends, links.numbers("rdc"), strict=True)]
    earthed = np.isin(numbers, returns)
    ohms = buses.numbers("rgrnd", 0)[earthed]
    lines += [DcLine(bus, EARTH, ohm) for bus, ohm in zip(numbers[earthed], ohms, strict=True)]

    row_of = {bus: row for row, bus in enumerate(buses.whole("ib", 0).tolist())}
    converters.refuse(~np.isin(ac_buses, list(row_of)), "ib", "is at no DC bus. Add one for it.")
    holding = np.isin(ac_buses, [line.whole("vconv")[0], line.whole("vconvn", 0)[0]])
    line.refuse(np.array([not holding.any()]), "vconv", "is no converter's bus. Correct it.")
    by_current, negative = line.whole("mdc")[0] == _CURRENT, converters.whole("cnvcod", 1) < 0
    found = []
    for k, setting in enumerate(converters.numbers("setvl").tolist()):
        row = row_of[ac_buses[k]]
        plus, minus = int(numbers[row]), int(returns[row]) or EARTH
        if negative[k]:
            plus, minus = minus, plus
        if holding[k]:
            found.append(Converter(plus, minus, "kv", abs(setting)))
        elif by_current:
            found.append(Converter(plus, minus, "ka", setting / 1e3))
        else:
            found.append(Converter(plus, minus, "mw", setting))
    return found, lines


def _add_vsc(draft: Draft, lines: Records, labels: np.ndarray) -> None:
    at = np.array([draft.buses(lines, f"ibus{end}") for end in "12"])
    kinds = np.array([lines.codes(f"type{end}", None, range(3)) for end in "12"])
    on = (lines.codes("mdc", 1, (0, 1)) == 1) & kinds.all(axis=0) & draft.live[at].all(axis=0)
    complaint = "equals TYPE1. One converter must hold the DC voltage (1), the other the power (2)."
    lines.refuse(on & (kinds[0] == kinds[1]), "type2", complaint)
    fed = _vsc_powers(lines, on, kinds == _POWER)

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
        fixed, link = on & ~whole & ~holds[k], {LINK: labels}
        add_draw(draft, lines, str(k + 1), at[k], fixed, -fed[k] - 1j * q_mvar, **link)
        draft.add(
            "gen",
            on & ~whole & holds[k],
            **dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), fed[k]),
            min_q_mvar=q_min[k],
            max_q_mvar=q_max[k],
            **link,
            **source_columns(lines, f"rmpct{k + 1}", str(k + 1)),
            **draft.holding(at[k], regulated[k], setting[k]),
        )
    draft.note(Info("VSC DC line {} carries its scheduled MW, less its losses."), lines.quoted(on))
    rated = [lines.limits(f"{name}{end}", 0) > 0 for name in ("smax", "imax") for end in "12"]
    draft.note(
        "The ratings (SMAX, IMAX) of VSC DC line {} are not checked.",
        lines.quoted(on & np.any(rated, axis=0)),
    )


def _vsc_powers(lines: Records, on: Bools, holds_power: Bools) -> Floats:
    """The MW that each of the two converters feeds into its bus."""
    setting, idle_kw, kw_per_a, least_kw = (
        np.array([lines.numbers(f"{name}{end}", 0) for end in "12"])
        for name in ("dcset", "aloss", "bloss", "minloss")
    )
    ohm, fed = lines.numbers("rdc", 0), np.zeros(setting.shape)
    for k in np.flatnonzero(on).tolist():
        converters = [
            Converter(
                end,
                EARTH,
                "mw" if holds_power[end, k] else "kv",
                -setting[end, k] if holds_power[end, k] else setting[end, k],
                idle_mw=idle_kw[end, k] / 1e3,
                mw_per_ka=kw_per_a[end, k],
                least_loss_mw=least_kw[end, k] / 1e3,
            )
            for end in (0, 1)
        ]
        if (states := solve_dc_grid(converters, [DcLine(0, 1, ohm[k])])) is None:
            complaint = "and DCSET2 give no state of the DC line. Check them and RDC."
            raise lines.error(k, "dcset1", complaint)
        fed[:, k] = [-state.drawn_mw for state in states]
    return fed
