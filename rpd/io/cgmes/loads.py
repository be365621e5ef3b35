"""Completes the converter's loads and shunts."""

import numpy as np

from rpd.core.arrays import Complexes
from rpd.core.notes import Info
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.io.cgmes.model import CimModel
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.regulation import Regulation
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row, Tables

_SHUNT_BAND_PU = 0.02


def complete_loads(topology: CimTopology, tables: Tables, remarks: Remarks) -> None:
    equipment = {found.id: found for found in topology.equipment()}
    for row in tables["load"]:
        load = equipment[row["origin_id"]]
        response = topology.model.get(load, "LoadResponse")
        for power in "pq":
            current, impedance = _shares(response, power, load, remarks) if response else (0, 0)
            row[f"const_i_{power}_percent"] = 100.0 * current
            row[f"const_z_{power}_percent"] = 100.0 * impedance
    regulation = Regulation(topology, remarks)
    for row in tables["shunt"]:
        shunt = equipment[row["origin_id"]]
        kv = shunt.number("nomU", 0)
        row["vn_kv"] = kv if kv > 0 else topology.kv[row["bus"]]
        _sections(topology.model, shunt, row, tables, remarks)
        row.update(regulation.band(shunt, "RegulatingControl", _SHUNT_BAND_PU))


def _shares(
    response: CimObject, power: str, load: CimObject, remarks: Remarks
) -> tuple[float, float]:
    """The shares of constant current and of constant impedance."""
    if response.flag("exponentModel", False):
        exponent = response.number(f"{power}VoltageExponent", 0)
        if exponent not in (0, 1, 2):
            remarks.add(
                "The voltage exponents of these loads are approximated by constant power, "
                "current and impedance: {}.",
                load,
            )
        impedance = min(max(exponent - 1, 0), 1)
        return min(max(exponent, 0), 1) - impedance, impedance
    kinds = ("Power", "Current", "Impedance")
    parts = [response.number(f"{power}Constant{kind}", 0) for kind in kinds]
    if min(parts) < 0:
        remarks.add("These loads have a negative share, and are taken as constant power: {}.", load)
    if min(parts) < 0 or not any(parts):
        return 0, 0
    return parts[1] / sum(parts), parts[2] / sum(parts)


def _totals(
    model: CimModel, shunt: CimObject, points: Complexes, step: int, remarks: Remarks
) -> Complexes:
    """The MVA with each number of sections in. The versions of CIM differ on what a point is."""
    summed = np.cumsum(points)
    if len(points) <= 2:
        return summed
    # Totals grow with each section. Points that do not can only be meant as single sections.
    growing = (np.diff(np.abs(points)) > 0).all()
    if model.is_cim100 and growing:
        remarks.add(
            "The points of nonlinear shunts are taken as totals, as CGMES 3.0 defines them. Some "
            "programs add them up: {}.",
            f"{shunt} has {points[step].imag:.4g} Mvar, not {summed[step].imag:.4g}",
        )
        return points
    text = "The points of nonlinear shunts are taken as single sections, and added up: {}."
    doubt = f"{shunt} has {summed[step].imag:.4g} Mvar, not {points[step].imag:.4g}"
    remarks.add(text if growing or model.is_cim100 else Info(text), doubt)
    return summed


def _sections(
    model: CimModel, shunt: CimObject, row: Row, tables: Tables, remarks: Remarks
) -> None:
    most = round(shunt.number("maximumSections"))
    step = shunt.number("sections" if "sections" in shunt.fields else "normalSections")
    if not 0 <= step <= most < MAX_POSITIONS:
        raise shunt.error(
            f"it has {step:g} of {most} sections in. Give from 0 to maximumSections, and at most "
            f"{MAX_POSITIONS - 1}."
        )
    if shunt.kind == "LinearShuntCompensator":
        siemens = complex(shunt.number("gPerSection", 0), shunt.number("bPerSection"))
        mva = siemens * row["vn_kv"] ** 2
        row.update(step=step, max_step=most, p_mw=mva.real, q_mvar=0.0 - mva.imag)
        return
    points = model.children(shunt, "NonlinearShuntCompensatorPoint", "NonlinearShuntCompensator")
    each = {p.number("sectionNumber"): complex(p.number("g", 0), p.number("b")) for p in points}
    if lacking := [section for section in range(1, most + 1) if section not in each]:
        raise shunt.error(f"it has no point for section {lacking[0]}. Add it.")
    stated = np.array([0j, *(each[k + 1] for k in range(most))]) * row["vn_kv"] ** 2
    totals = _totals(model, shunt, stated, round(step), remarks)
    table = tables["shunt_characteristic_table"]
    number = table[-1]["id_characteristic"] + 1 if table else 0
    for section, mva in enumerate(totals):
        point = {"step": section, "p_mw": mva.real, "q_mvar": 0.0 - mva.imag}
        table.append({"id_characteristic": number, **point})
    mean = totals[-1] / max(most, 1)
    row.update(step=round(step), max_step=most, p_mw=mean.real, q_mvar=0.0 - mean.imag)
    row.update(step_dependency_table=True, id_characteristic_table=number)
