"""Notes on the limits of a net that its model does not check, or checks as another's."""

import numpy as np

from rpd.core.notes import Info, note_on
from rpd.errors import counted, listed
from rpd.flow.model import Model
from rpd.grid.dc_links import is_converter
from rpd.grid.elements import SWITCH_KINDS, Net, flags, in_service, numbers, rows_of
from rpd.grid.ratings import UNRATED, switch_shares
from rpd.grid.switches import rated_switches

_ROUNDING = 1e-3  # in MW, and as a share of the output


def unchecked_switches(net: Net, model: Model) -> list[str]:
    rated = net.switch[rated_switches(net) & (numbers(net.switch, "in_ka") < UNRATED)]
    if (rated := rated[rated.bus.isin(model.buses)]).empty:
        return []
    notes, tables = [], {kind: table for table, kind in SWITCH_KINDS.items()}
    checked = set(rows_of(model.rated, "element", "index"))
    running = set(rows_of(model.branches, "element", "index"))
    ties, ends = rated[(rated.et == "b") & rated.element.isin(model.buses)], rated[rated.et != "b"]
    if undefined := [index for index in ties.index if ("switch", index) not in checked]:
        notes.append(
            f"The ratings of {counted(len(undefined), 'switching device')} are not checked, as "
            "parallel switches or voltage sources on both sides leave their current undefined: "
            f"switch {listed(undefined, 4)}. Give them their z_ohm to have them checked."
        )
    unlimited = running - checked
    at = zip(ends.index, rows_of(ends, "et", "element"), strict=True)
    if loose := [i for i, (et, own) in at if (tables[et], own) in unlimited]:
        notes.append(
            f"The ratings of {counted(len(loose), 'switching device')} are not checked, as their "
            f"branches have no limit: switch {listed(loose, 4)}."
        )
    weaker = [
        f"{table} {index}"
        for table in SWITCH_KINDS
        for index in net[table].index[(switch_shares(net, table) < 1).any(axis=1)]
        if (table, index) in checked
    ]
    text = (
        "A switch has a lower rating than its branch, so that of {} is the switch's at that end, "
        "and the loading is stated on it."
    )
    return notes + note_on(weaker, Info(text))


def unchecked_dc_lines(net: Net) -> list[str]:
    """Their power is fixed, and no study can relieve them."""
    names, beyond = [], []
    for element, limit, value in (("dcline", "max_p_mw", "p_mw"), ("line_dc", "max_i_ka", "i_ka")):
        if not len(table := net.get(element, ())):
            continue
        table = table[flags(table, "in_service") & np.isfinite(numbers(table, limit))]
        source = table if element == "dcline" else net.res_line_dc.reindex(table.index)
        over = np.abs(numbers(source, value)) > numbers(table, limit)
        names += [f"{element} {index}" for index in table.index]
        beyond += [f"{element} {index}" for index in table.index[over]]
    if not names:
        return []
    note = f"The ratings of {counted(len(names), 'DC line')} are not checked: {listed(names, 4)}."
    return [f"{note} At present, they are exceeded on {listed(beyond, 4)}." if beyond else note]


def beyond_active_limits(net: Net) -> list[str]:
    """A warning on the units of a solved net whose output is outside their range, worst first."""
    found = []
    for element in ("ext_grid", "gen", "sgen"):
        table = in_service(net, element)
        table = table[~is_converter(table) & net.res_bus.vm_pu[table.bus].notna().to_numpy()]
        output = numbers(net[f"res_{element}"].loc[table.index], "p_mw")
        low, high = numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf)
        allowed = np.clip(output, low, high)
        excess = np.abs(output - allowed)
        stated = (low != 0) | (high != 0)  # files without limits often have two zeros
        for k in np.flatnonzero(stated & (excess > _ROUNDING * (1 + np.abs(output)))):
            unit = f"{element} {table.index[k]} at bus {table.bus.iloc[k]}"
            found.append((excess[k], f"{unit} ({output[k]:.5g} MW against {allowed[k]:.5g})"))
    return note_on(
        [text for _, text in sorted(found, reverse=True)],
        "A power flow does not check active limits, and these units are outside theirs: {}. "
        "Correct the outputs, or relieve a slack with --slack distributed.",
        most=3,
    )
