"""A tutorial: planning distributed generation on the 33-bus feeder, question by question."""

from pathlib import Path

from common import print_table, run, save_figure

import rpd


def main(out: Path, quick: bool) -> None:
    # A case is a pandapower net with its limits. Our planner wants 0.95 to 1.05 pu, which the
    # far ends of this feeder do not reach.
    case = rpd.load_case("feeder33")
    loads = case.net.load.bus
    case.net.bus.loc[loads, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    print(rpd.power_flow(case).summary(), end="\n\n")

    # 1. How many units are worth having? Buses and sizes are chosen together, for the least loss
    # that also brings every voltage within its limits.
    most = 2 if quick else 3
    plans = [rpd.site_dg(case, count=count) for count in range(1, most + 1)]
    print_table("More units", [row(f"{len(plan.units)}", plan) for plan in plans])
    plan = plans[-1]
    save_figure(plan.plot(), out, "siting")

    # 2. What if a site cannot be had? `without` names the buses that a runner-up does not need.
    others = [
        {
            "Buses": words(other.buses),
            "Without": words(other.without),
            "Loss, kW": 1e3 * other.loss_mw,
        }
        for other in plan.placements.itertuples()
    ]
    print_table("Runners-up", others, decimals=2)

    # 3. What do other choices give? Reactive power matters here: much of the loss is that of the
    # reactive load. Capacitors alone take some of it, but leave the voltage low, so that limit
    # is ignored for them.
    choices = {
        "Power factor down to 0.9": {"power_factor": "optimal", "min_power_factor": 0.9},
        "At most half the load": {"penetration_percent": 50},
        "Only buses 7, 18, 25 and 33": {"candidates": [7, 18, 25, 33]},
        "Capacitors, steps of 150 kvar": {"step_mvar": 0.15, "ignore": ["existing"]},
    }
    rows = [
        row(name, rpd.site_dg(case, count=most, runners_up=0, **options))
        for name, options in list(choices.items())[: 1 if quick else None]
    ]
    print_table("Other choices", rows)

    # 4. Should the units hold their voltage? With `control`, a dispatch picks their set-points.
    comparison = rpd.compare_dg(case, units=plan, control=True)
    print_table("PQ and PV units", comparison.variants.drop(columns="converged"))
    save_figure(comparison.plot(), out, "models")

    # 5. How much room is left for others? `apply` builds the plan into the network. Generation
    # strains a feeder most when the load is light, so that is the case to ask.
    plan.apply(case.net)
    case.net.load.scaling = 0.5
    plain = rpd.hosting_capacity(case)
    helped = rpd.hosting_capacity(case, power_factor="optimal")
    room = plain.buses[["bus", "p_mw", "limited_by"]].assign(with_support_mw=helped.buses.p_mw)
    print_table("Room left at half load: the weakest buses", room.nsmallest(5, "p_mw"))
    save_figure(plain.plot(), out, "hosting")


def row(name: str, plan) -> dict[str, object]:
    return {
        "Plan": name,
        "Buses": words(plan.units.bus),
        "MW": plan.units.p_mw.sum(),
        "Mvar": plan.units.q_mvar.sum(),
        "Loss, kW": 1e3 * plan.loss_mw,
        "Lowest voltage, pu": plan.buses.vm_pu.min(),
    }


def words(buses) -> str:
    return ", ".join(map(str, buses))


if __name__ == "__main__":
    run(main)
