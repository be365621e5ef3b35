"""A dispatch that was costed and checked again."""

from rpd.economic.verification import EconomicVerification
from rpd.report.page import Page, Table
from rpd.report.pages.econ import figures_of, pictures_of, units_of


def page(result: EconomicVerification) -> Page:
    facts = [*figures_of(result), ("Sum of violations", f"{result.violation_sum_mw:.6g} MW")]
    if result.claim is not None:
        facts.append(("Claimed cost", f"{result.claim:.12g} per hour"))
    violations = Table(
        "Violated limits",
        result.violations,
        note="" if len(result.violations) else "Every constraint holds to within 1e-6 MW.",
        decimals=dict.fromkeys(("value_mw", "bound_mw", "excess_mw"), 6),
    )
    return Page(
        f"Check of a dispatch of {result.system}",
        facts,
        pictures_of(result),
        [violations, units_of(result)],
    )
