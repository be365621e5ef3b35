"""A contingency study of the IEEE 30-bus system, from the weak spot to a remedy.

Read it from top to bottom: each step asks one question, and answers it with one call.
"""

from pathlib import Path

import pandas as pd
from common import print_table, run, save_figure

import rpd

CASE = "ieee30-orpd"  # it has ratings and reactive limits, and banks that are all switched off


def main(out: Path, quick: bool) -> None:
    # 1. Where is the network weak before anything fails? The eigenvalue nearest zero measures the
    # distance to voltage collapse, and the participations say which buses are behind it.
    modal = rpd.modal_analysis(CASE, q_limits=True)
    print(modal.summary(), end="\n\n")

    # 2. Which single outage hurts most? Reactive limits matter here: without them a generator
    # holds its voltage at any cost, and every outage looks milder than it is.
    screening = rpd.screen_contingencies(CASE, q_limits=True, order="eigenvalue", margins=1)
    print(screening.summary(), end="\n\n")
    columns = ["element", "from_bus", "to_bus", "status", "cut_load_mw", "min_eigenvalue"]
    print_table(
        "The worst outages", screening.outages[[*columns, "min_vm_pu", "max_load_factor"]].head(8)
    )

    # 3. How close is the collapse after the worst outage that leaves the network whole? A case
    # holds an ordinary pandapower net, so take the element out and study what is left.
    worst = screening.outages[screening.outages.status.isin(["violated", "ok"])].iloc[0]
    kind, index = worst.element.split()
    weakened = rpd.load_case(CASE)
    weakened.net[kind].at[int(index), "in_service"] = False
    margin = rpd.loading_margin(weakened, q_limits=True, qv=worst.weakest_bus)
    print(f"Without {worst.element}: {margin.summary()}", end="\n\n")
    print_table("Generators run out of reactive power in this order", margin.limit_events)
    print_table("The reactive load that the weakest bus could still take", margin.reactive_margins)

    # 4. What helps? Switch in the three banks that take the largest part in the critical mode.
    # Settings are a table; the result of `rpd.reactive_dispatch` can stand in its place.
    banks = modal.buses[modal.buses.bus.isin(weakened.net.shunt.bus)].nlargest(3, "participation")
    remedy = pd.DataFrame({"control": "shunt_mvar", "bus": banks.bus, "value": 5})
    print_table("The remedy", remedy)

    # 5. Does it help under the outages that matter? Lists may hold multiple outages too.
    outages = ["28-27", "4-12", "1-3", "2-4", "gen at 13", "27-29+9-10"]
    comparison = rpd.compare_dispatches(CASE, settings=remedy, outages=outages, q_limits=True)
    columns = ["min_eigenvalue", "min_eigenvalue_against", "min_vm_pu", "min_vm_pu_against"]
    print_table(
        "With the remedy, against the network as it was",
        comparison.outages[["element", "from_bus", "to_bus", *columns]],
    )

    if not quick:
        for result in (modal, screening, margin, comparison):
            save_figure(result.plot(), out, result.kind)


if __name__ == "__main__":
    run(main)
