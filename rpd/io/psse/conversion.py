"""A PSS/E case as a pandapower net that has the same solution."""

from typing import Any

import numpy as np
import pandapower as pp

from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import counted, listed
from rpd.grid.elements import PART_OF
from rpd.io.matpower.conversion import PLACEHOLDER_KV
from rpd.io.psse.dc import add_dc_lines
from rpd.io.psse.draft import Draft, limit
from rpd.io.psse.facts import add_facts
from rpd.io.psse.layout import TITLES
from rpd.io.psse.lines import add_lines
from rpd.io.psse.machines import add_machines
from rpd.io.psse.ratings import further_ratings, unread_ratings
from rpd.io.psse.records import PsseFile, Records
from rpd.io.psse.shunts import add_shunts
from rpd.io.psse.substations import with_bus_sections
from rpd.io.psse.transformers import add_transformers


def to_net(file: PsseFile) -> pp.pandapowerNet:
    draft = Draft(with_bus_sections(file))
    # A value that is of no use may be anything, and `check_network` refuses what is left.
    with np.errstate(all="ignore"):
        _add_buses(draft)
        held = add_machines(draft)
        _add_loads(draft)
        add_shunts(draft, held)
        add_lines(draft)
        add_transformers(draft)
        add_dc_lines(draft)
        add_facts(draft)
    _note_unused(draft)
    draft.notes += further_ratings(file) + unread_ratings(file)
    return draft.net()


def _add_buses(draft: Draft) -> None:
    buses = draft.file["bus"]
    low, high = (limit(buses.limits(name, np.nan)) for name in ("nvlo", "nvhi"))
    buses.refuse((low > high) & (high > 0), "nvlo", "is above NVHI. Swap or correct them.")
    high[high <= 0] = np.nan
    is_part = draft.file_number != draft.number
    area, zone = buses.whole("area", 1), buses.whole("zone", 1)
    draft.add(
        "bus",
        np.ones(len(buses), dtype=bool),
        name=buses.text("name"),
        vn_kv=draft.kv,
        type="b",
        zone=zone,
        in_service=draft.live,
        area=area,
        area_name=_names(draft.file["area"], "iarea", "arname", area),
        zone_name=_names(draft.file["zone"], "izone", "zoname", zone),
        min_vm_pu=low,
        max_vm_pu=high,
        start_vm_pu=draft.vm,
        start_va_degree=draft.va,
        **({PART_OF: np.where(is_part, draft.file_number, np.nan)} if is_part.any() else {}),
    )
    draft.note(
        Info(
            f"The file gives no base voltage for bus {{}}, so {PLACEHOLDER_KV:g} kV stands in. "
            "Only values in kV, kA and ohms depend on it."
        ),
        draft.number[~draft.has_kv],
    )
    differ = (np.abs(buses.limits("evlo", low) - low) > 0) | (
        np.abs(buses.limits("evhi", high) - high) > 0
    )
    draft.note(
        "The emergency voltage limits (EVHI, EVLO) of bus {} are not used. A set-up's "
        "[post_outage] states the limits after an outage.",
        draft.number[differ],
    )


def _names(records: Records, number: str, name: str, wanted: np.ndarray) -> np.ndarray:
    names = dict(zip(records.whole(number).tolist(), records.text(name), strict=True))
    return np.array([names.get(own, "") for own in wanted.tolist()], dtype=object)


def _add_loads(draft: Draft) -> None:
    loads = draft.file["load"]
    at = draft.buses(loads, "ibus")
    on = loads.in_service() & draft.live[at]
    draft.note_repeats("Load", at, loads.text("loadid", "1"))
    shared = {"bus": draft.number[at], "circuit": loads.text("loadid", "1"), "scaling": 1.0}
    # Constant power, current and admittance. YQ is a susceptance: negative where it draws.
    p = np.array([loads.numbers(name, 0) for name in ("pl", "ip", "yp")])
    q = np.array([loads.numbers("ql", 0), loads.numbers("iq", 0), 0.0 - loads.numbers("yq", 0)])

    def add(rows: Any, p: Floats, q: Floats, part: str = "") -> None:
        power = {"p_mw": p.sum(axis=0), "q_mvar": q.sum(axis=0)}
        shares = _percents(p, "p") | _percents(q, "q")
        own = {"type": "wye", "in_service": on, "psse_record": loads.keys(part)}
        draft.add("load", rows, **power, **shares, **own, **shared)

    # pandapower states the parts as shares of their sum, which parts of opposite signs are not.
    mixed = ((p > 0).any(axis=0) & (p < 0).any(axis=0)) | (
        (q > 0).any(axis=0) & (q < 0).any(axis=0)
    )
    add(~mixed, p, q)
    if (stranded := loads.in_service() & ~on & (p.sum(axis=0) > 0)).any():
        note(
            f"Bus {listed(np.unique(draft.file_number[at[stranded]]))} is isolated (type 4) or "
            f"has a node out of service, and so {p[:, stranded].sum():g} MW of load in service "
            "are left out."
        )
    for k, part in enumerate(("power", "current", "admittance")):
        only = (np.arange(3) == k)[:, None]
        add(mixed & ((p[k] != 0) | (q[k] != 0)), p * only, q * only, part)

    p_mw, q_mvar = loads.numbers("dgenp", 0), loads.numbers("dgenq", 0)
    draft.add(
        "sgen",
        (p_mw != 0) | (q_mvar != 0),
        p_mw=p_mw,
        q_mvar=q_mvar,
        in_service=on & (loads.whole("dgenm", 0) != 0),
        current_source=True,
        psse_record=loads.keys("generation"),
        **shared,
    )
    draft.note(
        "The loads at bus {} are marked as fixed (SCALE 0), but studies that scale load scale "
        "them too.",
        draft.number[at[on & (loads.whole("scale", 1) == 0)]],
    )


def _percents(parts: Floats, power: str) -> dict[str, Floats]:
    total = parts.sum(axis=0)
    _, current, admittance = np.where(total == 0, 0, 100 * (parts / total)) + 0.0
    # pandapower refuses a sum above 100, even by rounding.
    admittance -= np.maximum(current + admittance - 100, 0) * 2
    return {f"const_i_{power}_percent": current, f"const_z_{power}_percent": admittance}


def _note_unused(draft: Draft) -> None:
    """Name every section that has records and no model."""
    file = draft.file
    if file["caseid"].whole("ic", 0)[0] == 1:
        draft.notes.append("The file is marked as a change (IC 1), but is read as a whole case.")
    draft.note(
        "GNE device {} is left out, with its power. Enter its terminals as loads.",
        [f"'{name}'" for name in file["gne"].text("name")],
    )
    machines = file["indmach"]
    draft.note(
        "The induction machines at bus {} are left out. To include them, enter them as loads.",
        machines.text("name" if "name" in machines.places else "ibus"),
    )
    areas = file["area"]
    draft.note(
        "The interchange of area {} is not held: the slack takes up every imbalance.",
        areas.whole("iarea")[areas.whole("isw", 0) != 0],
    )
    if len(file["msline"]):
        draft.notes.append(
            Info(
                f"The file groups branches into "
                f"{counted(len(file['msline']), 'multi-section line')}. "
                "Here each section is a branch of its own, in outages too."
            )
        )
    unused = [
        f"{TITLES[name]} data" for name in ("iatrans", "owner", "loadtype") if len(file[name])
    ]
    draft.note(Info("Not used, and without effect on a power flow: the file's {}."), unused)
