"""The FACTS devices of a PSS/E case, in the steady state that they are set to."""

from typing import Any

import numpy as np

from rpd.core.arrays import Bools, Ints
from rpd.grid.dc_links import LINK
from rpd.io.psse.draft import Draft, limit
from rpd.io.psse.lines import LEAST_REACTANCE_PU, impedance_columns
from rpd.io.psse.records import Records

_FLOW, _BYPASSED, _IMPEDANCE = 1, 2, 3  # MODE


def add_draw(
    draft: Draft, records: Records, part: str, at: Ints, rows: Bools, mva: Any, **columns: Any
) -> None:
    """Converters that draw these fixed MW and Mvar."""
    own = {"name": records.text("name"), "in_service": True, "psse_record": records.keys(part)}
    draft.add_wards(rows, at, mva + 0j, 0j, **own, **columns)


def source_columns(records: Records, share_field: str, part: str = "") -> dict[str, Any]:
    """The columns of converters that hold a voltage."""
    percent = records.numbers(share_field, 100)
    return {
        "name": records.text("name"),
        "circuit": records.text("name"),
        "regulation_share": np.where(percent > 0, percent, 100),
        "in_service": True,
        "psse_record": records.keys(part),
    }


def add_facts(draft: Draft) -> None:
    if not len(devices := draft.file["facts"]):
        return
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
        **source_columns(devices, "rmpct"),
        **draft.holding(start, draft.regulated(devices, "fcreg", start), vm_pu),
    )

    by_flow, p_mw = series & (mode == _FLOW), devices.numbers("pdes", 0)
    link = {LINK: "FACTS device " + devices.text("name")}  # it too needs a supply at both ends
    add_draw(draft, devices, "i", start, by_flow, p_mw, **link)
    add_draw(draft, devices, "j", end, by_flow, -p_mw - 1j * devices.numbers("qdes", 0), **link)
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
        "The series element of FACTS device {} keeps its set flow or impedance. Its limits (IMX, "
        "TRMX, VTMN, VTMX, VSMX) are not checked.",
        devices.quoted(series & ~left_out),
    )
    draft.note(
        "FACTS device {} is left out, as an open branch: its MODE (4 to 8) is not modelled.",
        devices.quoted(left_out),
    )
