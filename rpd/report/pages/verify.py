from rpd.reactive.dispatch.verification import Verification
from rpd.report.network_views import profile_picture, violations_table, voltage_map
from rpd.report.page import Page, Table


def page(result: Verification) -> Page:
    off_step_note = (
        "Every value is on a step and within its range."
        if result.off_step.empty
        else "A value that the case already has does not count against the settings."
    )
    tables = [violations_table(result.violations), Table("Buses", result.buses, terminal_rows=0)]
    if result.inputs["settings"]:
        tables.insert(1, Table("Off step or out of range", result.off_step, off_step_note))
    return Page(
        f"Verification on {result.inputs['case']}",
        facts=[
            *([] if result.cost is None else [("Cost", f"{result.cost:.8g} per hour")]),
            ("Loss", f"{result.loss_mw:.7g} MW"),
            ("Deviation", f"{result.deviation_pu:.4f} pu"),
        ],
        pictures=[profile_picture(result.buses), voltage_map(result.network, result.buses)],
        tables=tables,
    )
