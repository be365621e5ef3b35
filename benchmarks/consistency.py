"""Checks of every grid file in a folder that need no reference value.

Power balances over the whole network and over each DC link. Every normal rating in the file is
either checked, with the loading that pandapower's currents give, or counted in a note. The
ratings are taken from the files' records here, and not from what the readers made of them.
"""

import argparse
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rpd
from rpd.io.cgmes.model import read_model
from rpd.io.converted.remarks import Remarks
from rpd.io.matpower.reader import read_m
from rpd.io.psse.reader import parsed
from rpd.io.text import read_text
from rpd.io.ucte.records import read_records

ENDS = {
    **dict.fromkeys(("line", "impedance", "switch"), ("from", "to")),
    **{"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")},
}
BALANCED_MVA = 1e-3
MOST_DC_LOSS = 0.15  # of what a link takes
SAME_PERCENT = 1e-3


class Rating(NamedTuple):
    key: object
    """What the net's element has in the column that ties it to the file."""
    end: int
    value: float
    unit: str
    """'ka', 'mva', or 'mva at 1 pu' for a current that is stated as a power."""


def raw_ratings(path, _):
    file = parsed(read_text(path), str(path)).file
    sets = dict(
        zip(file["swdratset"].text("name"), file["swdratset"].limits("rate1", 0), strict=True)
    )
    found = []
    for section in ("acline", "sysswd", "subswd", "transformer"):
        records, windings = file[section], section == "transformer"
        by_current = file["caseid"].numbers(*(("xfrrat", 0) if windings else ("nxfrat", 1)))[0] > 0
        named = np.array([sets.get(name, 0) for name in records.text("rsetnam")])
        three = records.whole("kbus", 0) != 0
        for end in range(3 if windings else 2):
            mva = records.limits(f"wdg{end + 1}rate1" if windings else "rate1", 0) + named
            if windings and end == 1 and not by_current:
                mva = np.where(three, mva, records.limits("wdg1rate1", 0))
            elif windings and end:
                mva = np.where(three, mva, 0)
            unit = "mva at 1 pu" if by_current else "mva"
            found += [Rating(f"{section} {k}", end, mva[k], unit) for k in np.flatnonzero(mva > 0)]
    return "psse_record", found


def cgmes_ratings(path, _):
    model, found = read_model([path], []), []
    for limit in model.all("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit"):
        kind = model.get(limit, "OperationalLimitType").fields
        if (kind.get("kind") or kind.get("limitType") or kind.get("name", "")).lower() != "patl":
            continue
        terminal = model.get(limit, "OperationalLimitSet", "Terminal")
        owner = model.get(terminal, "ConductingEquipment")
        owner = owner or model.get(limit, "OperationalLimitSet", "Equipment") or limit
        end = terminal.number("sequenceNumber", 1) if terminal else 1
        for winding in model.children(terminal, "PowerTransformerEnd", "Terminal"):
            end = winding.number("endNumber")
        value = limit.number("value" if "value" in limit.fields else "normalValue", 0)
        key = limit.id if limit.kind == "ActivePowerLimit" else owner.id
        if 0 < value < 99_999:
            current = limit.kind == "CurrentLimit"
            own = (value / 1e3, "ka") if current else (value, "mva")
            found.append(Rating(key, int(end) - 1, *own))
    return "origin_id", found


def ucte_ratings(path, net):
    blocks, found = read_records(read_text(path), str(path), Remarks()), []
    for table in ("line", "switch", "trafo"):
        own = net[table]
        buses = {"line": ["from_bus", "to_bus"], "switch": ["bus", "element"]}
        names = own[buses.get(table, ["hv_bus", "lv_bus"])].map(net.bus.name.get).to_numpy()
        circuits = own.circuit if len(own) else []
        own["key"] = [(frozenset(n), c) for n, c in zip(names, circuits, strict=True)]
    for record in (*blocks["L"], *blocks["T"]):
        key, ends = (frozenset(record.nodes), record.text[18].strip()), (0, 1)
        if record.block == "T":
            unit = net.trafo[[own == key for own in net.trafo.key]].iloc[0]
            ends = (int(net.bus.name[unit.hv_bus] != record.nodes[0]),)
        found += [Rating(key, end, record.get("I") / 1e3, "ka") for end in ends if record.get("I")]
    return "key", found


def matpower_ratings(path, _):
    mva = read_m(path)["RATE_A"]
    rows = np.flatnonzero(mva > 0).tolist()
    return "matpower_branch", [Rating(k + 1, end, mva[k], "mva") for k in rows for end in (0, 1)]


READERS = {".raw": raw_ratings, ".rawx": raw_ratings, ".zip": cgmes_ratings}
READERS |= {".uct": ucte_ratings, ".m": matpower_ratings}


def loading_percent(net, table, index, rating):
    """From pandapower's power at that end, and the voltage of its bus."""
    side, results = ENDS[table][rating.end], net[f"res_{table}"]
    mva = np.hypot(results.at[index, f"p_{side}_mw"], results.at[index, f"q_{side}_mvar"])
    column = ("bus", "element")[rating.end] if table == "switch" else f"{side}_bus"
    bus = net[table].at[index, column]
    if rating.unit != "mva":
        mva /= net.res_bus.at[bus, "vm_pu"]
    if rating.unit == "ka":
        mva /= np.sqrt(3) * net.bus.at[bus, "vn_kv"]
    return np.nan_to_num(100 * mva / rating.value)


def is_idle(net, table, index):
    row = net[table].loc[index]
    if table == "switch":
        return not row.closed or np.isnan(net.res_bus.vm_pu[row.bus])
    buses = [row[f"{side}_bus"] for side in ENDS[table]]
    return not row.in_service or net.res_bus.vm_pu[buses].isna().any()


def check_ratings(path, flow):
    """How many rated elements are checked, idle, counted in a note, missed, and misstated."""
    net = flow.net
    column, ratings = READERS[path.suffix.lower()](path, net)
    elements = {
        key: (table, index)
        for table in ENDS
        if column in net[table]
        for index, key in net[table][column].items()
    }
    shown = flow.branches.set_index(["element", "index"]).loading_percent.dropna().to_dict()
    by_element = defaultdict(list)
    for rating in ratings:
        if rating.value < 99_999:
            by_element[rating.key].append(rating)
    checked = idle = left = wrong = 0
    for key, own in by_element.items():
        element = elements.get(key)
        if element in shown:
            checked += 1
            percent = max(loading_percent(net, *element, rating) for rating in own)
            # A winding without a limit is held to its rated power, which may give more.
            more = element[0] == "trafo3w" and len({rating.end for rating in own}) < 3
            gap = shown[element] - percent
            wrong += gap < -SAME_PERCENT or (gap > SAME_PERCENT and not more)
        elif element and is_idle(net, *element):
            idle += 1
        else:
            left += 1
    counts = re.findall(r"(?:ratings of|Not checked:) ([\d,]+) ", " ".join(flow.warnings))
    counted = min(left, sum(int(count.replace(",", "")) for count in counts))
    return checked, idle, counted, left - counted, wrong


def dc_links(net):
    """What each end of each running link draws, in MW, and whether all have a voltage."""
    ends = defaultdict(list)
    for table, sign in (("ward", 1), ("gen", -1), ("ext_grid", -1)):
        own = net[table][net[table].in_service]
        for index, link in own.get("dc_link", own.name[:0]).dropna().items():
            ends[link].append((sign * net[f"res_{table}"].p_mw[index], own.bus[index]))
    for line in net.dcline[net.dcline.in_service].itertuples():
        results = net.res_dcline.loc[line.Index]
        ends[line.Index] = [(results.p_from_mw, line.from_bus), (results.p_to_mw, line.to_bus)]
    return [
        (np.array([mw for mw, _ in own]), net.res_bus.vm_pu[[bus for _, bus in own]].notna().all())
        for own in ends.values()
    ]


def imbalance(flow, links):
    """Generation, less consumption and the reported loss, in MW and Mvar."""
    net, total = flow.net, 0j
    signs = dict.fromkeys(("ext_grid", "gen", "sgen"), 1)
    signs |= dict.fromkeys(("load", "shunt", "ward", "xward", "motor", "storage"), -1)
    for table, sign in signs.items():
        results = net[f"res_{table}"][net.res_bus.vm_pu[net[table].bus].notna().to_numpy()]
        total += sign * complex(results.p_mw.sum(), results.q_mvar.sum())
    # The converters of a link neither generate nor consume: their sum is part of the loss.
    total += sum(drawn.sum() for drawn, _ in links) - net.res_dcline.pl_mw.sum()
    for table, sides in (*ENDS.items(), ("dcline", ("from", "to"))):
        results = net[f"res_{table}"]
        results = results[(net.switch.et == "b").to_numpy()] if table == "switch" else results
        total -= 1j * sum(results[f"q_{side}_mvar"].sum() for side in sides if len(results))
    return total - flow.loss_mw


def check(path):
    """A row of the table, and whether all is well."""
    try:
        flow = rpd.power_flow(path)
    except rpd.NoSolutionError:
        flow = rpd.power_flow(path, slack="distributed")
    links = dc_links(flow.net)
    gap = imbalance(flow, links)
    shares = [drawn.sum() / max(drawn.clip(0).sum(), 1) for drawn, _ in links]
    sound = [lit and -1e-9 <= s <= MOST_DC_LOSS for s, (_, lit) in zip(shares, links, strict=True)]
    *_, missed, wrong = counts = check_ratings(path, flow)
    losses = ", ".join(f"{100 * share:.1f}" for share in shares)
    cells = [f"{abs(gap.real):.0e}", f"{abs(gap.imag):.0e}", losses, *map("{:,}".format, counts)]
    return " | ".join(cells), abs(gap) < BALANCED_MVA and all(sound) and not (missed or wrong)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help=f"holds {', '.join(READERS)} files")
    if not (folder := parser.parse_args().folder):
        print("Left out the checks of consistency: give a folder that holds grid files.")
        return
    print("| File | MW | Mvar | DC losses, % | Checked | Idle | Counted | Missed | Misstated | |")
    print("|---|---|---|---|---|---|---|---|---|---|")
    failed = False
    for path in sorted(p for p in folder.iterdir() if p.suffix.lower() in READERS):
        try:
            row, passed = check(path)
        except (rpd.InputError, rpd.NoSolutionError) as error:
            print(f"| {path.name} | Not solved: {str(error).replace(str(path), 'it')[:90]} |")
            continue
        print(f"| {path.name} | {row} | {'' if passed else 'FAILED'} |", flush=True)
        failed |= not passed
    sys.exit(failed)


if __name__ == "__main__":
    main()
