"""A solved net, written back into the PSS/E file that it came from."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpd.errors import listed
from rpd.grid.case import Case, prepare
from rpd.grid.dc_links import dc_links, stop_link
from rpd.grid.elements import Net, whole_buses
from rpd.grid.switches import MEASURED
from rpd.io.psse.additions import add_new_elements
from rpd.io.psse.conversion import to_net
from rpd.io.psse.differences import Counterpart, Differences
from rpd.io.psse.draft import RECORD
from rpd.io.psse.editing import Original
from rpd.io.psse.machines import FIXED_POWER_FACTOR, LIMITS_BY_POWER_FACTOR
from rpd.io.psse.reader import SOURCE
from rpd.io.psse.rewriting import Rewriting, is_set
from rpd.io.psse.transformers import SIDES

_LOAD_FIELDS = {"power": ("pl", "ql"), "current": ("ip", "iq"), "admittance": ("yp", "yq")}
_SHARES = [f"const_{kind}_{power}_percent" for kind in "iz" for power in "pq"]
_TAP_STEPS = ("tap_neutral", "tap_step_percent")
_SAME_PU = 1e-9
_MAGNETISING = (
    "the magnetising current of transformer {} went with its tap. A COD of 1 or -1 avoids that."
)


class WrittenFile(NamedTuple):
    name: str
    data: bytes
    remarks: list[str]


def psse_file(net: Net) -> WrittenFile:
    """The file of a solved net that `read_psse` has made, and what of the net it lacks."""
    source = net[SOURCE]
    original = Original(source)
    base = prepare(Case(name=source.name, net=to_net(original.file))).net
    for ends in dc_links(base).values():  # a link with a dark end will be found to stop again
        if any(np.isnan(net.res_bus.vm_pu.get(end.bus, 1)) for end in ends):
            stop_link(base, ends)
    job = Rewriting(net, base, original.file, Differences(net, base))
    for write in (_voltages, _sources, _shares, _loads, _shunts, _branches, _taps, _converters):
        write(job)
    add_new_elements(job)
    name = f"network{Path(source.name).suffix.lower()}"
    remarks = []
    if lacking := job.differences.unwritten():
        remarks.append(
            f"{name} lacks these differences from {Path(source.name).name}, which network.json "
            f"has: {'; '.join(lacking)}."
        )
    for cause, items in job.inexact.items():
        remarks.append(f"The flow of {name} may differ slightly: {cause.format(listed(items, 4))}")
    return WrittenFile(name, original.edited(job.edits), remarks)


def _voltages(job: Rewriting) -> None:
    for bus, row in job.bus_rows.items():
        if bus in job.vm:
            job.update("bus", row, vm=round(job.vm[bus], 9), va=round(job.va[bus], 7))
    for unit in job.differences.counterparts("trafo3w"):
        vm = job.result("trafo3w", unit.index, "vm_internal_pu")
        va = job.result("trafo3w", unit.index, "va_internal_degree")
        if np.isfinite(vm + va):
            # pandapower's star point lies before the fixed ratio and angle of winding 1.
            ratio = unit.now["vn_hv_kv"] / job.kv[unit.now["hv_bus"]]
            shifts = unit.now["tap_side"] == "hv" and unit.now["tap_changer_type"] == "Ideal"
            angle = 0 if shifts else job.stated("transformer", unit.row, "ang1")
            job.update("transformer", unit.row, vmstar=round(vm / ratio, 9))
            job.update("transformer", unit.row, anstar=round(va - angle, 7))
    # pandapower has solved for the angle of a swing bus that followed another.
    for swing in job.differences.counterparts("ext_grid"):
        job.differences.take("ext_grid", swing.index, "va_degree")


def _sources(job: Rewriting) -> None:
    for table in ("ext_grid", "gen", "sgen"):
        for unit in job.differences.counterparts(table):
            if unit.section == "generator":
                _machine(job, table, unit)
            elif unit.section == "swshunt":
                _continuous_shunt(job, unit)
            elif unit.section == "load":
                _generation_on_load(job, unit)
            elif unit.section == "bus":  # a swing bus without a machine holds its VM
                job.differences.take(table, unit.index, "vm_pu")
            elif unit.section == "facts":
                job.set_point(unit, "gen", "vset", "fcreg")
                alone = job.stated("facts", unit.row, "jbus") == 0
                if alone and job.differences.take(table, unit.index, "in_service"):
                    job.set(unit, mode=0)
            else:
                job.set_point(unit, "gen", f"acset{unit.part}", f"vsreg{unit.part}")


def _machine(job: Rewriting, table: str, unit: Counterpart) -> None:
    now, take = unit.now, job.differences.take
    job.status(table, unit)
    mode = job.stated("generator", unit.row, "wmod")
    if table != "sgen":
        job.set_point(unit, table, "vs", "ireg")
    for column, name, none in (("min_q_mvar", "qb", -9999.0), ("max_q_mvar", "qt", 9999.0)):
        if mode < LIMITS_BY_POWER_FACTOR and take(table, unit.index, column):
            job.set(unit, **{name: now[column] if is_set(now[column]) else none})
    moved = take(table, unit.index, "p_mw", "scaling")
    by_factor = table == "sgen" and mode == FIXED_POWER_FACTOR
    if not by_factor or now["p_mw"]:
        moved |= take(table, unit.index, "q_mvar")
    if now["in_service"] and now["bus"] in job.vm:
        p_mw, q_mvar = (job.result(table, unit.index, name) for name in ("p_mw", "q_mvar"))
    elif moved:
        p_mw, q_mvar = now["p_mw"] * now["scaling"], now.get("q_mvar", np.nan) * now["scaling"]
    else:
        return
    job.update("generator", unit.row, pg=round(p_mw, 7), qg=round(q_mvar, 7))
    if by_factor and moved and p_mw:
        job.set(unit, wpf=float(np.copysign(abs(p_mw) / np.hypot(p_mw, q_mvar), p_mw * q_mvar)))


def _shares(job: Rewriting) -> None:
    """A plant's RMPCT is the sum of the shares of its machines in service."""
    plants: dict[Any, list[Counterpart]] = defaultdict(list)
    for unit in job.differences.counterparts("gen"):
        plants[unit.now["bus"] if unit.section == "generator" else unit.now[RECORD]].append(unit)
    for units in plants.values():
        changed = [job.differences.take("gen", u.index, "regulation_share") for u in units]
        switched = [u.now["in_service"] != u.before["in_service"] for u in units]
        shares = [u.now["regulation_share"] for u in units if u.now["in_service"]]
        remote = any(is_set(u.now["regulated_bus"]) for u in units)
        if shares and (any(changed) or (remote and any(switched))):
            for unit in units:
                job.update(unit.section, unit.row, **{f"rmpct{unit.part}": sum(shares)})


def _continuous_shunt(job: Rewriting, unit: Counterpart) -> None:
    job.status("gen", unit)
    vm_pu = job.new_set_point(unit, "gen", "swreg")
    low, high = unit.before["min_regulated_vm_pu"], unit.before["max_regulated_vm_pu"]
    if vm_pu is not None and not low - _SAME_PU <= vm_pu <= high + _SAME_PU:
        job.set(unit, vswhi=vm_pu, vswlo=vm_pu)
    if unit.now["in_service"] and unit.now["bus"] in job.vm:
        mvar = job.result("gen", unit.index, "q_mvar") / job.vm[unit.now["bus"]] ** 2
        job.update("swshunt", unit.row, binit=round(mvar, 7))


def _generation_on_load(job: Rewriting, unit: Counterpart) -> None:
    now = unit.now
    if job.differences.take("sgen", unit.index, "p_mw", "q_mvar", "scaling"):
        job.set(unit, dgenp=now["p_mw"] * now["scaling"], dgenq=now["q_mvar"] * now["scaling"])
    if job.differences.take("sgen", unit.index, "in_service"):
        job.set(unit, dgenm=int(now["in_service"]))


def _loads(job: Rewriting) -> None:
    for load in job.differences.counterparts("load"):
        now = load.now
        if not load.part:  # else the record's other parts may have another status
            job.status("load", load)
        if not job.differences.take("load", load.index, "p_mw", "q_mvar", "scaling", *_SHARES):
            continue
        for k, (column, power) in enumerate((("p_mw", "p"), ("q_mvar", "q"))):
            current, admittance = (now[f"const_{kind}_{power}_percent"] / 100 for kind in "iz")
            sign = -1 if power == "q" else 1  # YQ is a susceptance
            shares = (1 - current - admittance, current, sign * admittance)
            for (part, names), share in zip(_LOAD_FIELDS.items(), shares, strict=True):
                if load.part in ("", part):
                    value = round(now[column] * now["scaling"] * share, 9)
                    job.update("load", load.row, **{names[k]: value})


def _shunts(job: Rewriting) -> None:
    settings = ("step", "p_mw", "q_mvar", "vn_kv")
    for shunt in job.differences.counterparts("shunt"):
        has_status = "stat" in job.file[shunt.section].places
        changed = job.differences.take("shunt", shunt.index, *settings)
        drawn = job.drawn[shunt.index]
        if has_status:
            job.status("shunt", shunt)
        elif job.differences.take("shunt", shunt.index, "in_service"):
            changed, drawn = True, drawn if shunt.now["in_service"] else 0j
        if changed and shunt.section == "swshunt":
            job.update("swshunt", shunt.row, binit=-drawn.imag)
        elif changed:
            job.update(shunt.section, shunt.row, gl=drawn.real, bl=-drawn.imag)


def _branches(job: Rewriting) -> None:
    for table in ("line", "impedance", "trafo", "trafo3w"):
        for branch in job.differences.counterparts(table):
            if branch.section != "facts" and not branch.part:
                job.status(table, branch)
    for tie in job.differences.counterparts("switch"):
        if tie.now.get(MEASURED) == 1:
            job.differences.take("switch", tie.index, "z_ohm")
        if tie.section != "transformer":
            job.status("switch", tie, "closed")
    for ward in job.differences.counterparts("ward"):
        if ward.part == "magnetising":  # it follows its transformer
            job.differences.take("ward", ward.index, "in_service")


def _taps(job: Rewriting) -> None:
    for table in ("trafo", "trafo3w"):
        for unit in job.differences.counterparts(table):
            if not job.differences.take(table, unit.index, "tap_pos", *_TAP_STEPS):
                continue
            now = unit.now
            number = SIDES.index(unit.before["tap_side"]) + 1 if table == "trafo3w" else 1
            steps = now["tap_pos"] - now["tap_neutral"]
            if now["tap_changer_type"] == "Ideal":
                job.update(
                    "transformer", unit.row, **{f"ang{number}": steps * now["tap_step_degree"]}
                )
                continue
            ratio = 1 + steps * now["tap_step_percent"] / 100
            windv = ratio / job.ratio_units(table, number)[unit.row]
            job.update("transformer", unit.row, **{f"windv{number}": windv})
            moved = job.differences.take(table, unit.index, "tap_pos")
            if moved and now["i0_percent"] and not now["tap_dependency_table"]:
                job.inexact[_MAGNETISING].append(f"{now['hv_bus']}-{now['lv_bus']}")


def _converters(job: Rewriting) -> None:
    for line in job.differences.counterparts("dcline"):
        if job.differences.take("dcline", line.index, "in_service"):
            job.set(line, mdc=int(line.now["in_service"]))
        first = (
            job.stated("vscdc", line.row, "ibus1")
            == whole_buses(job.base, [line.now["from_bus"]])[0]
        )
        for side, end in zip(("from", "to"), "12" if first else "21", strict=True):
            if job.differences.take("dcline", line.index, f"vm_{side}_pu"):
                job.set(line, **{f"acset{end}": line.now[f"vm_{side}_pu"]})
    # A converter draws the same Mvar while its tap holds the voltage on its valve side.
    for valve in job.differences.counterparts("ward"):
        if valve.section == "twotermdc":
            section, row, field = "twotermdc", valve.row, f"tap{valve.part}"
        elif valve.section == "ntermdc":
            section, row, field = "ntermdcconv", int(valve.part), "tap"
        else:
            continue
        if (bus := whole_buses(job.base, [valve.now["bus"]])[0]) in job.vm:
            rise = round(job.vm[bus], 9) / job.base.bus.at[bus, "start_vm_pu"]
            job.update(section, row, **{field: job.stated(section, row, field, 1) * rise})
