"""How a plan of reactive support is shown."""

from dataclasses import replace

from rpd.core.verdict import short_name
from rpd.reactive.changes import move_counts
from rpd.reactive.dispatch.result import loss_before
from rpd.reactive.support.result import SupportResult
from rpd.report.maps.views import moved_marks, unit_marks
from rpd.report.network_views import (
    before_and_after,
    before_and_after_tables,
    network_map,
    profile_picture,
    violations_table,
)
from rpd.report.outage_views import unsecured_views
from rpd.report.page import Page, Table
from rpd.report.pages.dispatch import change, controls_table, outages_table
from rpd.security.outcomes import outcomes_of

_WHY = (
    "Mvar are at 1 pu, and negative for a reactor. Without the bank, the limit that is named "
    "breaks most: after that outage, if one is named."
)


def page(result: SupportResult) -> Page:
    title = f"Reactive support for {short_name(result.inputs)}"
    if result.total_mvar is None:
        return Page(title)
    views = before_and_after(result, [*unit_marks(result.banks), *moved_marks(result.controls)])
    views += unsecured_views(result.outages, views[0])
    pictures = [
        network_map(result, "The network with the new banks", views),
        profile_picture(result.buses),
    ]
    return Page(title, _facts(result), pictures, _tables(result))


def _facts(result: SupportResult) -> list[tuple[str, str]]:
    facts, mvar = [], result.banks.mvar
    for name, own in (("New capacitors", mvar[mvar > 0]), ("New reactors", -mvar[mvar < 0])):
        if len(own):
            facts.append((name, f"{own.sum():.6g} Mvar"))
    if result.cost != result.total_mvar:
        facts.append(("Cost", f"{result.cost:,.7g}"))
    if result.lower_bound_mvar is not None:
        facts.append(("Lower bound", f"{result.lower_bound_mvar:.6g} Mvar ({result.bound_method})"))
    for name, before, after in (
        ("Loss (MW)", loss_before(result), result.loss_mw),
        ("Critical eigenvalue", result.base_min_eigenvalue, result.min_eigenvalue),
        ("Load factor at the collapse", result.base_max_load_factor, result.max_load_factor),
    ):
        if after is not None:
            facts.append((name, change(before, after)))
    if len(result.controls):
        facts.append(("Controls moved", ", ".join(move_counts(result.controls))))
    if not result.outages.empty:
        kept = int((outcomes_of(result.outages) == "ok").sum())
        facts.append(("Outages secured", f"{kept} of {len(result.outages)}"))
    return facts


def _tables(result: SupportResult) -> list[Table]:
    tables = [violations_table(result.violations)]
    if len(result.banks):
        banks = result.banks.drop(columns="shunt").dropna(axis="columns", how="all")
        tables.insert(0, Table("New banks", banks, _WHY, terminal_rows=60))
    if not result.outages.empty:
        tables[-1] = replace(tables[-1], title="Violated limits of the intact network")
        tables.append(outages_table(result.outages, 10))
    return [
        *tables,
        controls_table(result.controls),
        Table("Binding limits", result.binding.drop(columns="excess_pu"), terminal_rows=0),
        *before_and_after_tables(result),
    ]
