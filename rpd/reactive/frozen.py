"""What plain `runpp` needs besides the settings, to give the state of a network that regulates."""

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools
from rpd.core.notes import Info
from rpd.errors import listed
from rpd.flow.model import PQ, PV, Flows, Model
from rpd.flow.reference.results import by_set_point
from rpd.grid.elements import Net, assign, flags, numbers
from rpd.reactive.verified import VerifiedDispatch

_OUTPUTS = {
    "gen": ("p_mw", "scaling", "slack"),
    "ext_grid": ("scheduled_p_mw", "va_degree"),
    "xward": ("ps_mw",),
}


def frozen_table(model: Model, verified: VerifiedDispatch, *, outputs: bool) -> pd.DataFrame:
    """The terminal voltages of sources that hold a remote bus or stand at a reactive limit, and
    with `outputs` the shares of the slack."""
    sources, net, cells = model.sources, verified.net, []
    floating = _at_limit(model, verified.flows)
    if "regulated_bus" in net.gen:
        floating |= (sources.element == "gen").to_numpy()
    for element, column, own in by_set_point(sources):
        cells.append((element, sources["index"][own & floating], column))
    if outputs and model.sharing:
        units = model.sharing.units.to_frame(index=False)
        for element, columns in _OUTPUTS.items():
            cells += [(element, units["index"][units.element == element], c) for c in columns]
    rows = [
        (element, index, column, value)
        for element, indices, column in cells
        for index, value in zip(indices, numbers(net[element].loc[indices], column), strict=True)
    ]
    return pd.DataFrame(rows, columns=["element", "index", "column", "value"])


def limit_notes(model: Model, flows: Flows) -> list[str]:
    """Names the sources that stand at a reactive limit, since they do not hold their set-point."""
    if not (buses := model.sources.bus[_at_limit(model, flows)].unique().tolist()):
        return []
    return [
        Info(
            f"The generators at {'bus' if len(buses) == 1 else 'buses'} {listed(buses, 6)} stand "
            "at a reactive limit and let their voltage go. To repeat the result, solve with "
            "reactive limits (--q-limits)."
        )
    ]


def _at_limit(model: Model, flows: Flows) -> Bools:
    """Whether each of `model.sources` stands at a reactive limit."""
    given_up = (flows.batch.kind[0] == PQ) & (model.base.kind[0] == PV)
    return np.asarray(given_up[model.sources.node] & flows.converged[0])


def apply_regulation(net: Net, frozen: pd.DataFrame, slack: str | None) -> None:
    """Write a result's frozen table into `net`. A study's `slack` overrules the net's option."""
    apply_frozen(net, frozen)
    if slack is not None:
        (net.get("user_pf_options") or {}).pop("distributed_slack", None)


def apply_frozen(net: Net, frozen: pd.DataFrame) -> None:
    """Write these cells into `net`. Elements that it lacks are skipped, as they hold no setting."""
    if frozen.empty:
        return
    for (element, column), rows in frozen.groupby(["element", "column"]):
        table = net[element]
        rows = rows[rows["index"].isin(table.index)]
        if column == "vm_pu" and "psse_record" in table:  # its file keeps the set-points
            table["scheduled_vm_pu"] = table.vm_pu
        assign(table, rows["index"].to_numpy(), column, rows.value.to_numpy(float))
        if column == "slack":
            table["slack"] = flags(table, "slack")
