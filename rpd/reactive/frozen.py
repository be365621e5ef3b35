"""What plain `runpp` needs besides the settings, to give the state of a network that regulates."""

import pandas as pd

from rpd.flow.model import Model
from rpd.grid.elements import Net, assign, flags, numbers

_OUTPUTS = {
    "gen": ("p_mw", "scaling", "slack"),
    "ext_grid": ("scheduled_p_mw", "va_degree"),
    "xward": ("ps_mw",),
}


def frozen_table(model: Model, net: Net, *, outputs: bool) -> pd.DataFrame:
    """From a verified net: terminal voltages, and with `outputs` the shares of the slack."""
    sources, cells = model.sources, []
    if "regulated_bus" in net.gen:
        cells.append(("gen", sources["index"][sources.element == "gen"], "vm_pu"))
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


def apply_regulation(net: Net, frozen: pd.DataFrame, slack: str | None) -> None:
    """Of a result. A `slack` that its study was given overruled the net's own option."""
    apply_frozen(net, frozen)
    if slack is not None:
        (net.get("user_pf_options") or {}).pop("distributed_slack", None)


def apply_frozen(net: Net, frozen: pd.DataFrame) -> None:
    """Elements that the net lacks are passed over, as they hold no setting."""
    if frozen.empty:
        return
    for (element, column), rows in frozen.groupby(["element", "column"]):
        table = net[element]
        rows = rows[rows["index"].isin(table.index)]
        assign(table, rows["index"].to_numpy(), column, rows.value.to_numpy(float))
        if column == "slack":
            table["slack"] = flags(table, "slack")
