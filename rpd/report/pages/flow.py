from rpd.flow.study import FlowResult
from rpd.report.network_views import profile_picture, violations_table, voltage_map
from rpd.report.page import Page, Table


def page(result: FlowResult) -> Page:
    return Page(
        f"Power flow of {result.inputs['case']}",
        pictures=[profile_picture(result.buses), voltage_map(result.network, result.buses)],
        tables=[
            violations_table(result.violations),
            Table("Buses", result.buses, terminal_rows=60),
            Table("Generators", result.generators, terminal_rows=15),
            Table("Regulators", result.regulators, terminal_rows=15),
            Table("Branches", result.branches, terminal_rows=0),
        ],
    )
