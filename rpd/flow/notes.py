"""What a user should know of how their network was modelled."""

import numpy as np

from rpd.errors import listed
from rpd.flow.model import Model
from rpd.flow.reference import runpp
from rpd.grid.case import Case
from rpd.grid.elements import Net, flags, numbers, rated_tables
from rpd.grid.notes import statement_notes
from rpd.grid.power import load_powers


def model_notes(case: Case, model: Model) -> list[str]:
    net = case.net
    notes = [] if "ratings" in case.ignore else _missing_ratings(net, model)
    notes += [] if "q-limits" in case.ignore else _missing_q_limits(model)
    notes += _unsupplied(net, model)
    notes += statement_notes(net)
    if runpp.has_zip_loads(net):
        notes.append(
            "Each voltage-dependent load follows its own model. Plain runpp differs, and does not "
            "balance, where such a load shares a bus with other loads or generation."
        )
    if unused := runpp.unused_options(net):
        notes.append(f"These options stored in the net are not used: {listed(unused)}.")
    return notes


def _missing_ratings(net: Net, model: Model) -> list[str]:
    total = int(model.branches.drop_duplicates().element.isin(rated_tables(net)).sum())
    unstated = sum(
        np.isnan(numbers(net[element].loc[rows["index"]], "max_loading_percent")).sum()
        for element, rows in model.rated.groupby("element")
    )
    notes = []
    if unrated := total - int(np.isfinite(model.rated.max_loading_percent.to_numpy(float)).sum()):
        notes.append(f"{unrated} of {total} branches lack a rating: no limit is assumed.")
    if unstated:
        notes.append(f"{unstated} of {total} branches lack max_loading_percent: 100 is assumed.")
    return notes


def _missing_q_limits(model: Model) -> list[str]:
    sources = model.sources
    notes, total = [], len(sources)
    if lacking := int(np.isinf(sources.max_q_mvar - sources.min_q_mvar).sum()):
        notes.append(f"{lacking} of {total} voltage sources lack reactive limits: none is assumed.")
    if (sources.min_q_mvar == sources.max_q_mvar).all():
        notes.append(
            "No voltage source has any reactive range, as if the data lacked the limits. Give "
            "min_q_mvar and max_q_mvar, or use --ignore q-limits."
        )
    return notes


def _unsupplied(net: Net, model: Model) -> list[str]:
    notes = []
    live = net.bus.index[flags(net.bus, "in_service")]
    if len(cut := live.difference(model.buses)):
        notes.append(
            f"No slack supplies bus {listed(cut)}. These buses and their "
            f"{load_powers(net, cut).real.sum():g} MW of load are left out."
        )
    return notes
