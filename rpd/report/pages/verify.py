from rpd.core.verdict import short_name
from rpd.reactive.dispatch.verification import Verification
from rpd.report.network_views import (
    branch_loadings,
    buses_table,
    loading_pictures,
    network_map,
    profile_picture,
    solved_view,
    violations_table,
)
from rpd.report.outage_views import unsecured_views
from rpd.report.page import Page, Table
from rpd.report.pages.dispatch import outages_table


def page(result: Verification) -> Page:
    off_step_note = (
        "Every value is on a step and within its range."
        if result.off_step.empty
        else "A value that the case already has does not count against the settings."
    )
    loadings = branch_loadings(result.network)
    views = [solved_view(result)]
    views += unsecured_views(result.outages, views[0])
    tables = [
        violations_table(result.violations),
        buses_table(result.buses),
        Table("Branches, most loaded first", loadings, terminal_rows=0),
    ]
    if result.inputs["settings"]:
        tables.insert(1, Table("Off step or out of range", result.off_step, off_step_note))
    if not result.outages.empty:
        first = result.unsecured and result.violations.empty  # then the outages are the news
        tables.insert(0 if first else 1, outages_table(result.outages, 10))
    return Page(
        f"Verification on {short_name(result.inputs)}",
        facts=[
            *([] if result.cost is None else [("Cost", f"{result.cost:.8g} per hour")]),
            ("Loss", f"{result.loss_mw:.7g} MW"),
            ("Deviation", f"{result.deviation_pu:.4f} pu"),
        ],
        pictures=[
            network_map(result, "Voltages and loading", views),
            profile_picture(result.buses),
            *loading_pictures(loadings, result.network),
        ],
        tables=tables,
    )
