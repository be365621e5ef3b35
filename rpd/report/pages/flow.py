"""The page of a power flow."""

import numpy as np
import pandas as pd

from rpd.core.verdict import short_name
from rpd.flow.study import FlowResult
from rpd.report.network_views import (
    buses_table,
    loading_pictures,
    network_map,
    profile_picture,
    solved_view,
    violations_table,
    worst_first,
)
from rpd.report.page import Page, Table

_LOADING = "loading_percent"


def page(result: FlowResult) -> Page:
    buses = result.buses
    branches = worst_first(worst_first(result.branches, "loss_mw"), _LOADING)
    branches.insert(list(branches).index("p_from_mw"), _LOADING, branches.pop(_LOADING))
    rated = branches.loading_percent.notna().any()
    return Page(
        f"Power flow of {short_name(result.inputs)}",
        pictures=[
            network_map(result, "Voltages and loading", [solved_view(result)]),
            *loading_pictures(branches, result.network),
            profile_picture(buses),
        ],
        tables=[
            violations_table(result.violations),
            buses_table(buses, terminal_rows=30 if len(buses) <= 30 else 10),
            Table(
                f"Branches, {'most loaded' if rated else 'largest loss'} first",
                branches,
                terminal_rows=5,
            ),
            _generators(result.generators),
            Table("Regulators", result.regulators, terminal_rows=15),
        ],
    )


def _generators(table: pd.DataFrame) -> Table:
    beyond = np.fmax(table.min_q_mvar - table.q_mvar, table.q_mvar - table.max_q_mvar)
    beyond = beyond.mask(table.element == "sgen")  # its limits do not bind in a power flow
    ranked = table.iloc[np.argsort(-beyond.round(6).to_numpy(float), kind="stable")]
    return Table("Generators, nearest a reactive limit first", ranked, terminal_rows=10)
