"""The banks, loads and generators that a study or a set-up has added, as new records."""

from collections import defaultdict
from itertools import product
from string import ascii_uppercase, digits
from typing import Any

from rpd.io.matpower.format import PQ, PV
from rpd.io.psse.rewriting import Rewriting, held, is_set
from rpd.io.psse.shunts import BLOCKS, CONTINUOUS, DISCRETE, LOCKED

_STEPS_IN_A_BLOCK = 9  # PSS/E's limit
_ID_FIELDS = {"load": "loadid", "generator": "machid", "fixshunt": "shntid", "swshunt": "shntid"}
_IDS = ["".join(pair) for pair in product("R" + ascii_uppercase, digits[1:] + ascii_uppercase)]
_NO_LIMIT = 9999.0
_SHARING = "the source at bus {} shares a bus by an RMPCT of 100. Give it a regulation_share."


def add_new_elements(job: Rewriting) -> None:
    adding = _Adding(job)
    writers = {
        "shunt": adding.bank,
        "load": adding.load,
        "sgen": adding.unit,
        "gen": adding.machine,
    }
    for table, write in writers.items():
        for index, element in job.differences.added(table).to_dict("index").items():
            if element["bus"] in job.bus_rows and write(index, element):
                job.differences.take_added(table, int(str(index)))


class _Adding:
    """Each method says whether it could write its element."""

    def __init__(self, job: Rewriting) -> None:
        self._job, self._revision = job, job.file.revision
        self._ids: dict[tuple[str, int], set[str]] = defaultdict(set)
        for section, name in _ID_FIELDS.items():
            records = job.file[section]
            for bus, own in zip(records.whole("ibus"), records.text(name, "1"), strict=True):
                self._ids[section, abs(bus)].add(own)

    def _add(self, section: str, element: dict[str, Any], **values: float | str) -> bool:
        bus = int(element["bus"])
        free = next((own for own in _IDS if own not in self._ids[section, bus]), None)
        if free is None:
            return False
        self._ids[section, bus].add(free)
        named = {"ibus": bus, "stat": int(element["in_service"])}
        values[_ID_FIELDS[section]] = free
        self._job.edits.added.setdefault(section, []).append({**named, **values})
        return True

    def bank(self, index: Any, shunt: dict[str, Any]) -> bool:
        job, bus = self._job, shunt["bus"]
        drawn, steps = job.drawn[index], int(shunt["max_step"])
        has_room = self._has_room(bus)
        plain = not shunt.get("step_dependency_table") and shunt["p_mw"] == 0
        if has_room and plain and shunt["in_service"] and 0 < steps <= 8 * _STEPS_IN_A_BLOCK:
            return self._add("swshunt", shunt, binit=-drawn.imag, **self._switched(shunt, steps))
        if self._revision > 30:
            return self._add("fixshunt", shunt, gl=drawn.real, bl=-drawn.imag)
        if shunt["in_service"]:  # revision 30 has the fixed shunt in the bus's record
            row = job.bus_rows[bus]
            fields = job.edits.changed.setdefault(("bus", row), {})
            for name, more in (("gl", drawn.real), ("bl", -drawn.imag)):
                fields[name] = float(fields.get(name, job.stated("bus", row, name))) + more
        return True

    def _switched(self, shunt: dict[str, Any], steps: int) -> dict[str, Any]:
        kv = self._job.kv[shunt["bus"]]
        mvar = -shunt["q_mvar"] * (kv / shunt["vn_kv"] if is_set(shunt["vn_kv"]) else 1) ** 2
        values: dict[str, Any] = {"modsw": LOCKED, "adjm": 0, "vswhi": 1.0, "vswlo": 1.0}
        values |= {"swreg": 0, "rmpct": 100.0, "rmidnt": " "}
        if is_set(shunt.get("regulated_bus")):
            values |= {"modsw": DISCRETE, "swreg": int(shunt["regulated_bus"])}
            values |= {"vswlo": shunt["min_regulated_vm_pu"], "vswhi": shunt["max_regulated_vm_pu"]}
        for block, done in zip(BLOCKS, range(0, steps, _STEPS_IN_A_BLOCK), strict=False):
            count = min(steps - done, _STEPS_IN_A_BLOCK)
            values |= {f"s{block}": 1, f"n{block}": count, f"b{block}": mvar}
        if self._revision >= 35:
            values["nreg"] = 0
        return values

    def _load_record(self, element: dict[str, Any], **values: float) -> bool:
        bus = self._job.base.bus.loc[element["bus"]]
        place = {"area": int(bus["area"]), "zone": int(bus["zone"]), "owner": 1}
        powers = dict.fromkeys(("pl", "ql", "ip", "iq", "yp", "yq"), 0.0)
        return self._add("load", element, **(place | powers | values))

    def load(self, _: Any, load: dict[str, Any]) -> bool:
        if any(value for name, value in load.items() if name.startswith("const_")):
            return False
        scaling = load["scaling"]
        return self._load_record(load, pl=load["p_mw"] * scaling, ql=load["q_mvar"] * scaling)

    def unit(self, _: Any, unit: dict[str, Any]) -> bool:
        """A unit of fixed power is generation on a load, or before revision 34 a negative load."""
        p_mw, q_mvar = unit["p_mw"] * unit["scaling"], unit["q_mvar"] * unit["scaling"]
        if self._revision >= 34:
            return self._load_record(unit, scale=1, intrpt=0, dgenp=p_mw, dgenq=q_mvar, dgenm=1)
        return self._load_record(unit, pl=-p_mw, ql=-q_mvar)

    def machine(self, index: Any, gen: dict[str, Any]) -> bool:
        job, row = self._job, self._job.bus_rows[gen["bus"]]
        bus, vm_pu = held(gen)
        share = gen["regulation_share"] if is_set(gen.get("regulation_share")) else None
        others = job.net.gen[job.net.gen.in_service & (job.net.gen.bus != gen["bus"])]
        theirs = others.reindex(columns=["regulated_bus"]).regulated_bus.fillna(others.bus)
        if share is None and (theirs == bus).any():
            job.inexact[_SHARING].append(gen["bus"])
        if is_set(gen.get("compensator")):
            return self._compensator(index, gen, share or 100.0)
        if job.stated("bus", row, "ide", PQ) == PQ:
            fixed = job.base.sgen[job.base.sgen.in_service & (job.base.sgen.bus == gen["bus"])]
            if any(record.startswith("generator") for record in fixed.get("psse_record", ())):
                return False  # they would start to regulate too
            job.update("bus", row, ide=PV)
        p_mw, q_mvar = gen["p_mw"] * gen["scaling"], job.result("gen", index, "q_mvar")

        def limit(column: str, default: float) -> float:
            return gen[column] if is_set(gen.get(column)) else default

        values: dict[str, float] = {
            **{"pg": p_mw, "qg": round(q_mvar, 7) if is_set(q_mvar) else 0.0, "vs": vm_pu},
            **{"qt": limit("max_q_mvar", _NO_LIMIT), "qb": limit("min_q_mvar", -_NO_LIMIT)},
            **{"pt": limit("max_p_mw", p_mw), "pb": limit("min_p_mw", min(p_mw, 0.0))},
            **{"ireg": 0 if bus == gen["bus"] else bus, "mbase": job.base.sn_mva},
            **{"zr": 0.0, "zx": 1.0, "rt": 0.0, "xt": 0.0, "gtap": 1.0},
        }
        if self._revision >= 35:
            values |= {"nreg": 0, "baslod": 0}
        return self._add("generator", gen, **values, rmpct=share or 100.0, o1=1, f1=1.0)

    def _compensator(self, index: Any, gen: dict[str, Any], share: float) -> bool:
        """An SVC is a continuous shunt, and a STATCOM a FACTS device. Their ranges must suit."""
        job, (bus, vm_pu) = self._job, held(gen)
        low, high, remote = gen["min_q_mvar"], gen["max_q_mvar"], 0 if bus == gen["bus"] else bus
        if not gen["in_service"] or gen["bus"] not in job.vm:
            return False
        if gen["compensator"] == "statcom":
            if low != -high or self._revision == 30:  # which numbers its devices
                return False
            own: dict[str, Any] = {
                "name": f"RPD {gen['bus']}-{index}",
                "ibus": int(gen["bus"]),
                "jbus": 0,
            }
            own |= {"mode": 1, "pdes": 0.0, "qdes": 0.0, "vset": vm_pu, "shmx": high}
            job.edits.added.setdefault("facts", []).append({**own, "rmpct": share, "fcreg": remote})
            return True
        if not low <= 0 <= high or not self._has_room(gen["bus"]):
            return False
        mvar = job.result("gen", index, "q_mvar") / job.vm[gen["bus"]] ** 2
        values = {"modsw": CONTINUOUS, "adjm": 0, "vswhi": vm_pu, "vswlo": vm_pu, "swreg": remote}
        for block, size in enumerate(filter(None, (low, high)), 1):
            values |= {f"s{block}": 1, f"n{block}": 1, f"b{block}": size}
        return self._add("swshunt", gen, rmpct=share, binit=round(mvar, 7), **values)

    def _has_room(self, bus: int) -> bool:
        """Before revision 35, a bus has at most one switched shunt."""
        return self._revision >= 35 or not self._ids["swshunt", bus]
