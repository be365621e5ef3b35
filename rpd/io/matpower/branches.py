"""Every branch of a pandapower net as a per-unit pi section behind an ideal transformer."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.converter.pypower.to_ppc import to_ppc

from rpd.core.arrays import Bools, Floats
from rpd.core.host import ignoring_warnings
from rpd.errors import InputError
from rpd.grid.elements import SWITCH_KINDS
from rpd.grid.ratings import UNRATED
from rpd.io.matpower.conversion import empty_net
from rpd.io.matpower.format import COLUMNS

_SWITCH_KINDS = SWITCH_KINDS | {"impedance": ""}


def column(frame: pd.DataFrame, name: str, default: Any) -> Floats:
    """A column as numbers, with `default` where it or a value is missing."""
    if name not in frame:
        return np.zeros(len(frame)) + default
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def branch_sections(net: Any) -> tuple[pd.DataFrame, pd.Series]:
    """The sections, in the order of their MATPOWER file if any, and each trafo3w's star bus."""
    stars = pd.Series(net.bus.index.max() + 1 + np.arange(len(net.trafo3w)), net.trafo3w.index)
    line, trafo, three = net.line, net.trafo, net.trafo3w
    line_mva = np.sqrt(3) * column(line, "max_i_ka", 0) * net.bus.vn_kv[line.from_bus].to_numpy()
    other_mva = column(net.impedance, "rating_mva", 0)
    # In the order of pandapower's own branch table.
    parts = [
        _ends(net, "line", line.from_bus, line.to_bus, line_mva),
        _ends(net, "trafo", trafo.hv_bus, trafo.lv_bus, column(trafo, "sn_mva", 0)),
        _ends(net, "trafo3w", three.hv_bus, stars, column(three, "sn_hv_mva", 0)),
        _ends(net, "trafo3w", stars, three.mv_bus, column(three, "sn_mv_mva", 0)),
        _ends(net, "trafo3w", stars, three.lv_bus, column(three, "sn_lv_mva", 0)),
        _ends(net, "impedance", net.impedance.from_bus, net.impedance.to_bus, other_mva),
    ]
    sections = pd.concat(parts, ignore_index=True)
    if sections.empty:
        raise InputError("A MATPOWER file needs at least one branch, and this network has none.")
    sections = sections.assign(**_per_unit(net, sections.start[0]), base_mva=net.sn_mva)
    sections["closed"] = sections.start_closed & sections.end_closed
    # A spare branch may have no data yet.
    known = np.isfinite(sections[["z", "y_start", "y_end", "ratio", "angle"]]).all(axis=1)
    if (sections.closed & ~known).any():
        raise InputError("A branch in service lacks data. Complete it to write a MATPOWER file.")
    return sections[known].sort_values("order", kind="stable"), stars


def _ends(net: Any, table: str, start: pd.Series, end: pd.Series, mva: Any) -> pd.DataFrame:
    frame = net[table]
    opened = net.switch[~net.switch.closed & (net.switch.et == _SWITCH_KINDS[table])]
    open_ends = set(zip(opened.element, opened.bus, strict=True))
    dead = net.bus.index[~net.bus.in_service]
    on = frame.in_service.to_numpy(bool)

    def switched(buses: pd.Series) -> Bools:
        return np.array([pair in open_ends for pair in buses.items()], dtype=bool)

    def closed(buses: pd.Series) -> Bools:
        return ~switched(buses) & ~buses.isin(dead).to_numpy()

    if table != "line":
        # pandapower keeps only a line energised when its far bus is out of service.
        on = on & (closed(start) | switched(start)) & (closed(end) | switched(end))
    one_percent = mva * column(frame, "parallel", 1) * column(frame, "df", 1) / 100
    unrated = (column(frame, "max_i_ka", 0) >= UNRATED) | (np.abs(mva) == UNRATED)
    return pd.DataFrame(
        {
            "start": start.to_numpy(np.int64),
            "end": end.to_numpy(np.int64),
            "start_closed": on & closed(start),
            "end_closed": on & closed(end),
            "rating": np.where(unrated, 0, one_percent) * column(frame, "max_loading_percent", 100),
            "rating_b": one_percent * column(frame, "rate_b_percent", 0),
            "rating_c": one_percent * column(frame, "rate_c_percent", 0),
            "min_angle": column(frame, "min_angle_degree", -360),
            "max_angle": column(frame, "max_angle_degree", 360),
            "transformer": np.full(len(frame), table.startswith("trafo")),
            "order": column(frame, "matpower_branch", np.inf),
        }
    )


def _per_unit(net: Any, slack: int) -> dict[str, Any]:
    """pandapower's own parameters, which cover every kind of tap changer.

    They are taken from the branches alone, all in service and without switches, so that the
    converter neither drops nor reorders any.
    """
    bare = empty_net()
    bare.sn_mva, bare.f_hz = net.sn_mva, net.f_hz
    for table in ("bus", *_SWITCH_KINDS):
        bare[table] = net[table].assign(in_service=True)
    if "trafo_characteristic_table" in net:
        bare["trafo_characteristic_table"] = net["trafo_characteristic_table"]
    source = {"bus": [slack], "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0}
    bare.ext_grid = pd.DataFrame(source).assign(in_service=True)
    options = net.get("user_pf_options") or {}
    try:
        with ignoring_warnings():
            ppc = to_ppc(
                bare,
                calculate_voltage_angles=bool(options.get("calculate_voltage_angles", True)),
                trafo_model=options.get("trafo_model", "t"),
                check_connectivity=False,
                init="flat",
                mode="pf",
            )
    except (UserWarning, ValueError, ArithmeticError) as error:
        raise InputError(
            f"A branch, perhaps one out of service, has unusable data ({error}). "
            "Correct or remove it to write a MATPOWER file."
        ) from None
    branch = dict(zip(COLUMNS["branch"], ppc["branch"].T, strict=False))
    shunt = ppc.get("branch_g", 0) + 1j * branch["BR_B"]
    more_at_end = ppc.get("branch_g_asym", 0) + 1j * ppc.get("branch_b_asym", 0)
    return {
        "z": branch["BR_R"] + 1j * branch["BR_X"],
        "y_start": shunt / 2,
        "y_end": (shunt + more_at_end) / 2,
        "ratio": np.where(branch["TAP"] == 0, 1, branch["TAP"]),
        "angle": branch["SHIFT"],
    }
