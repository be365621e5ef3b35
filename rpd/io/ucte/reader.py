"""A UCTE-DEF file as a pandapower net."""

import math
import tempfile
from collections import defaultdict
from pathlib import Path

from rpd.core.notes import Info
from rpd.errors import InputError
from rpd.grid.elements import Net
from rpd.grid.ratings import UNRATED, end_column
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.running import converting
from rpd.io.converted.slacks import Candidate, choose_slacks
from rpd.io.converted.tables import Row, Tables, net_of, tables_of
from rpd.io.converted.transformers import SIDES, Winding, describe
from rpd.io.text import PathLike, read_text
from rpd.io.ucte.records import Record, read_records
from rpd.io.ucte.taps import tabulated, tap_changers

_NO_LIMIT = 9999  # in MW or Mvar


def read_ucte(path: PathLike) -> Net:
    remarks = Remarks()
    blocks = read_records(read_text(path), str(path), remarks)
    tables = _convert(blocks, str(path), remarks)
    for bus, node in zip(tables["bus"], blocks["N"], strict=True):
        bus.update(name=node.key, substation=node.name or None, area=node.country or None)
    for load in tables["load"]:
        load["name"] = blocks["N"][load["bus"]].key
    _complete_lines(tables, blocks["L"], remarks)
    _complete_transformers(tables, blocks, remarks)
    _add_generators(tables, blocks["N"], remarks)
    if not tables["ext_grid"]:
        raise InputError(
            f"{path}: no generator feeds a load, so nothing can be the slack. Give a node type 3."
        )
    net = net_of(tables, Path(path).stem)
    net["rpd_notes"] = remarks.notes()
    return net


def _convert(blocks: dict[str, list[Record]], name: str, remarks: Remarks) -> Tables:
    """Buses, loads and branches. In place of its name, each branch has its place in its block."""
    from pandapower.converter.ucte.from_ucte import from_ucte_dict
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    # The parser reads a path, in the machine's own encoding, and strips each line.
    codes = {node.key: f"{k:06x}{node.text[6]}_" for k, node in enumerate(blocks["N"])}
    lines = []
    for block, width in (("N", 48), ("L", 51), ("T", 76)):
        lines.append(f"##{block}")
        for record in blocks[block]:
            start = " ".join(codes[node] for node in record.nodes)
            lines.append(start + record.text[len(start) : width])
    loggers = ("UCTEParser", "UCTE2pandapower")
    with tempfile.TemporaryDirectory() as folder, converting(name, loggers, remarks):
        copy = Path(folder, "20000101_0000.uct")
        copy.write_text("\n".join(lines), encoding="ascii", errors="replace")
        parser = UCTEParser(str(copy))
        parser.parse_file()
        nodes, branches, transformers = (parser.get_data()[block] for block in "NLT")
        # It drops a load with a blank. Of some branches it makes impedances, which have no rating
        # and a wrong charging.
        nodes.fillna({"p_load": 0.0, "q_load": 0.0}, inplace=True)
        branches["status"] = branches.status.replace({1: 0, 9: 8})
        branches["x"], branches["b"] = branches.x.abs(), branches.b.fillna(0.0)
        transformers["g"] = 1.0
        for table in (branches, transformers):
            table["name"] = table.index.astype(str)
        return tables_of(from_ucte_dict(parser, clip_small_x_values=False))


def _named(row: Row, records: list[Record]) -> Record:
    record = records[int(row["name"])]
    row.update(name=record.name or record.key, circuit=record.text[18].strip())
    return record


def _complete_lines(tables: Tables, records: list[Record], remarks: Remarks) -> None:
    kv = [bus["vn_kv"] for bus in tables["bus"]]
    for table, ends in (("line", ("from_bus", "to_bus")), ("switch", ("bus", "element"))):
        for row in tables[table]:
            record = _named(row, records)
            if kv[row[ends[0]]] != kv[row[ends[1]]]:
                remarks.add(
                    Info("These lines join different voltage levels, as equal in per unit: {}."),
                    f"'{record.key}'",
                )
            if table == "line":
                row["x_ohm_per_km"] = record.get("X") or row["x_ohm_per_km"]
                row["max_i_ka"] = record.get("I") / 1e3 if record.get("I") > 0 else UNRATED
            else:
                row["in_ka"] = record.get("I") / 1e3 if record.get("I") > 0 else math.nan


def _complete_transformers(
    tables: Tables, blocks: dict[str, list[Record]], remarks: Remarks
) -> None:
    buses = {node.key: bus for bus, node in enumerate(blocks["N"])}
    regulations = {record.key: record for record in blocks["R"]}
    points = defaultdict(list)
    for point in blocks["TT"]:
        points[point.key].append(point)
    for row in tables["trafo"]:
        record = _named(row, blocks["T"])
        get, second = record.get, buses[record.nodes[1]]
        if min(get("U1"), get("U2")) <= 0:
            raise record.error("a rated voltage is not positive. Correct it.")
        limit = math.sqrt(3) * get("U1") * get("I") / 1e3
        mva = next((size for size in (get("S"), limit) if size > 0), UNRATED)
        ohm, siemens = complex(get("R"), get("X")), complex(get("G"), get("B")) / 1e6
        windings = [Winding(get("U1"), mva, ohm, siemens), Winding(get("U2"), mva)]
        regulated = 0 if row["hv_bus"] == second else 1
        taps = []
        if regulation := regulations.get(record.key):
            kv = tables["bus"][second]["vn_kv"]
            taps = tap_changers(regulation, regulated, second, kv, remarks)
        if record.key in points:
            taps = tabulated(taps, record, points[record.key], remarks)
        describe(row, windings if regulated else windings[::-1], taps, tables, remarks)
        row["df"] = limit / mva if limit > 0 else 1.0
        if limit > 0:  # it is the current of node 1's winding
            row[end_column("A", SIDES[2][regulated])] = 0.0


def _add_generators(tables: Tables, nodes: list[Record], remarks: Remarks) -> None:
    """The file counts generation as negative."""
    candidates = []
    for bus, node in enumerate(nodes):
        kind, name = node.get("type"), f"'{node.key}'"
        vm_pu = node.get("voltage") / tables["bus"][bus]["vn_kv"]
        holds = kind in (2, 3) and 0.5 < vm_pu < 1.5
        if kind and not holds:
            remarks.add(
                "These nodes have fixed powers, as they are of type 1, or lack a voltage between "
                "0.5 and 1.5 pu: {}.",
                name,
            )
        if not (holds or kind == 3 or node.get("p_gen") or node.get("q_gen")):
            continue
        row: Row = {
            "name": node.key,
            "bus": bus,
            "p_mw": 0.0 - node.get("p_gen"),
            "in_service": True,
        }
        for power, unit in (("p", "mw"), ("q", "mvar")):
            low, high = (0.0 - node.values[f"{end}_{power}"] for end in ("min", "max"))
            if low > high:  # exporters differ in which limit they write first
                low, high = high, low
            if low != 0 or high != 0:
                row[f"min_{power}_{unit}"] = low if low > -_NO_LIMIT else math.nan
                row[f"max_{power}_{unit}"] = high if high < _NO_LIMIT else math.nan
            elif holds and power == "q":
                remarks.add(
                    "The reactive limits of {} are both 0, and are taken as not given.", name
                )
        if holds:
            row.update(vm_pu=vm_pu, slack_weight=0.0, controllable=True)
        else:
            row["q_mvar"] = 0.0 - node.get("q_gen")
        table = "gen" if holds else "sgen"
        tables[table].append(row)
        candidates.append(Candidate(table, row, 1 if kind == 3 else math.inf))
    choose_slacks(tables, candidates, remarks)
