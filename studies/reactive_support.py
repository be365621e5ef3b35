"""Reactive support for the IEEE 30-bus system, from the weak area to the margin after the remedy.

Read it from top to bottom: each step asks one question, and answers it with one call.
"""

from pathlib import Path

from common import print_table, run, save_figure

import rpd

CASE = "ieee30"


def main(out: Path, quick: bool) -> None:
    # 1. Which area is weak? The buses that take the largest part in the critical mode.
    modal = rpd.modal_analysis(CASE, q_limits=True)
    weak = modal.buses.nlargest(6, "participation")
    print_table("The weak area", weak[["bus", "vm_pu", "participation"]])

    # 2. Which outages bring it nearest to collapse? Those that island are beyond any bank.
    screening = rpd.screen_contingencies(CASE, q_limits=True, order="eigenvalue")
    worst = screening.outages[screening.outages.status == "violated"].head(1 if quick else 4)
    columns = ["element", "from_bus", "to_bus", "min_eigenvalue", "min_vm_pu", "weakest_bus"]
    print_table("The worst outages", worst[columns])

    # 3. How many Mvar in that area secure them, once the existing controls have done their best?
    # A site costs as much as 2 Mvar here, so that the plan does not scatter small banks.
    outages = worst.element.tolist()
    plan = rpd.reactive_support(
        CASE, outages=outages, q_limits=True, candidates=weak.bus, step_mvar=1, site_cost=2
    )
    print(plan.summary(), end="\n\n")
    print_table("The banks, and what each is there for", plan.banks.drop(columns="shunt"))

    # 4. What do they buy? A plan stands in for settings, and brings its banks along.
    rows = []
    for name, settings in (("before", None), ("after", plan)):
        intact = rpd.loading_margin(CASE, settings=settings, q_limits=True)
        after = rpd.screen_contingencies(
            CASE, settings=settings, outages=outages[0], q_limits=True, margins=1
        ).outages.iloc[0]
        rows.append(
            {
                "state": name,
                "load factor, intact": intact.max_load_factor,
                "load factor, worst outage": after.max_load_factor,
                "lowest voltage, worst outage": after.min_vm_pu,
            }
        )
    print_table("The margin before and after", rows)

    if not quick:
        for result in (modal, screening, plan):
            save_figure(result.plot(), out, result.kind)


if __name__ == "__main__":
    run(main)
