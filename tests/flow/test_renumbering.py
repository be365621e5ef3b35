import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.grid.copies import copy_net
from tests.flow import plain


def renumbered(net, seed):
    """The net with other bus numbers and every table shuffled, and each new number's old one."""
    rng, net = np.random.default_rng(seed), copy_net(net)
    numbers = rng.choice(5000, len(net.bus), replace=False).tolist()
    new = dict(zip(net.bus.index, numbers, strict=True))
    net.bus = net.bus.rename(index=new)
    between_buses = net.switch.et == "b"
    net.switch.loc[between_buses, "element"] = net.switch.element[between_buses].map(new)
    for name, table in list(net.items()):
        if isinstance(table, pd.DataFrame) and len(table):
            for column in {"bus", "from_bus", "to_bus", "hv_bus", "lv_bus"} & set(table):
                table[column] = table[column].map(new)
            net[name] = table.iloc[rng.permutation(len(table))].copy()
    return net, {number: old for old, number in new.items()}


def figures(net, old):
    def by_bus(result, column):
        return result.buses.set_index("bus")[column].rename(index=old).sort_index()

    flow, modal = rpd.power_flow(net), rpd.modal_analysis(net)
    outages = rpd.screen_contingencies(net, confirm=0).outages.set_index("element").sort_index()
    dispatch = rpd.reactive_dispatch(net, method="nlp", ignore="q-limits")
    return [
        [flow.loss_mw, dispatch.loss_mw, dispatch.feasible],
        by_bus(flow, "vm_pu"),
        by_bus(flow, "va_degree"),
        [mode["eigenvalue"] for mode in modal.to_dict()["modes"]],
        outages[["min_eigenvalue", "min_vm_pu", "cut_load_mw", "max_loading_percent"]],
        outages.status == "islanded",
    ]


@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_renumbering_and_shuffling_change_no_result(seed):
    net = plain.random_network(seed)
    for before, after in zip(figures(net, {}), figures(*renumbered(net, seed)), strict=True):
        np.testing.assert_allclose(np.array(after, float), np.array(before, float), 1e-6, 1e-5)
