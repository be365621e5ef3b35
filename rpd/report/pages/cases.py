from rpd.general.listing import Listing
from rpd.report.page import Page, Table


def page(result: Listing) -> Page:
    systems = result.systems.drop(columns="description")
    tables = [
        Table("Networks and set-ups", result.cases),
        Table("Economic systems", systems, decimals={"demand_mw": 0}),
    ]
    return Page("Bundled cases", tables=tables)
