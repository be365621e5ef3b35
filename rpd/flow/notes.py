"""What a user should know of how their network was modelled."""

from functools import partial

import numpy as np

from rpd.core.notes import Info, note_on
from rpd.core.study import state_supply
from rpd.errors import listed
from rpd.flow.model import Model
from rpd.flow.reference import runpp
from rpd.flow.unchecked import unchecked_dc_lines, unchecked_switches
from rpd.grid.case import Case
from rpd.grid.dc_links import link_warnings
from rpd.grid.elements import LOADS, Net, flags, in_service, numbers, rated_tables
from rpd.grid.notes import statement_notes
from rpd.grid.power import rated_power
from rpd.grid.totals import peak_load_mw

_AT_A_BUS = (*LOADS, "gen", "sgen", "storage")


def model_notes(case: Case, model: Model) -> list[str]:
    net = case.net
    notes = _unsupplied(net, model) + link_warnings(net)
    if "ratings" not in case.ignore:
        notes += _missing_ratings(net, model)
        notes += unchecked_switches(net, model) + unchecked_dc_lines(net)
    notes += [] if "q-limits" in case.ignore else _missing_q_limits(model)
    notes += statement_notes(net)
    if runpp.has_zip_loads(net):
        notes.append(
            Info(
                "Each voltage-dependent load follows its own model. Plain runpp differs, and "
                "does not balance, where such a load shares a bus with other loads or generation."
            )
        )
    unused = runpp.unused_options(net)
    return notes + note_on(unused, "These options stored in the net are not used: {}.")


def _missing_ratings(net: Net, model: Model) -> list[str]:
    total = int(model.branches.drop_duplicates().element.isin(rated_tables(net)).sum())
    rated = model.rated[model.rated.element != "switch"]
    unstated = sum(
        np.isnan(numbers(net[element].loc[rows["index"]], "max_loading_percent")).sum()
        for element, rows in rated.groupby("element")
        if "matpower_branch" not in net[element]  # there, the rating is the limit
    )
    notes = []
    if unrated := total - int(np.isfinite(rated.max_loading_percent.to_numpy(float)).sum()):
        notes.append(f"{unrated} of {total} branches lack a rating: no limit is assumed.")
    if unstated:
        notes.append(
            Info(f"{unstated} of {total} branches lack max_loading_percent: 100 is assumed.")
        )
    return notes


def _missing_q_limits(model: Model) -> list[str]:
    sources = model.sources
    notes, total = [], len(sources)
    if (lacking := np.isinf(sources.max_q_mvar - sources.min_q_mvar)).any():
        text = f"{lacking.sum()} of {total} voltage sources lack reactive limits: none is assumed."
        # An external grid seldom has any.
        notes.append(Info(text) if sources.element[lacking].eq("ext_grid").all() else text)
    if (sources.min_q_mvar == sources.max_q_mvar).all():
        notes.append(
            "No voltage source has any reactive range, as if the data lacked the limits. Give "
            "min_q_mvar and max_q_mvar, or use --ignore q-limits."
        )
    return notes


def _unsupplied(net: Net, model: Model) -> list[str]:
    """Notes on what is left out for lack of supply. The running study's verdict is told too."""
    on = flags(net.bus, "in_service")
    cut = net.bus.index[on].difference(model.buses)
    state_supply(cut, partial(peak_load_mw, net))
    notes = []
    if len(cut):
        text = f"No slack supplies bus {listed(cut)}. These buses"
        if load_mw := peak_load_mw(net, cut):
            notes.append(f"{text} and their {load_mw:g} MW of load are left out.")
        elif any(in_service(net, element).bus.isin(cut).any() for element in _AT_A_BUS):
            notes.append(f"{text} are left out, with their loads and generators.")
        else:
            notes.append(Info(f"{text} have no load or generator, and are left out."))
    stranded = set()
    for element in LOADS if not on.all() else ():
        loads = net[element][flags(net[element], "in_service")]
        drawing = rated_power(loads, element).real > 0
        stranded |= set(loads.bus[drawing & loads.bus.isin(net.bus.index[~on])])
    if stranded:
        notes.append(
            f"Bus {listed(sorted(stranded))} is out of service, and so its load is left out, "
            "although the load itself is in service."
        )
    return notes
