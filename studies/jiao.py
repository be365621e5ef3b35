"""Jiao et al. (2015): PSO, QPSO and DQPSO on 14, 57 and 118 buses, and the effect of DG."""

from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from common import print_table, run, save_figure

import rpd
from rpd.optimize import QPSO, Algorithm, AlignedQPSO

# Tables 2 to 4: the best, mean and worst loss of ten runs, in MW.
PUBLISHED = {
    "ieee14-orpd": {
        "pso": (12.2908, 12.3119, 12.3279),
        "qpso": (12.2648, 12.2676, 12.2708),
        "dqpso": (12.2646, 12.2662, 12.2694),
    },
    "ieee57-orpd": {
        "pso": (22.5018, 23.0419, 24.1729),
        "qpso": (21.9230, 22.1203, 22.3840),
        "dqpso": (21.6547, 21.7670, 21.9254),
    },
    "ieee118-orpd": {
        "pso": (120.3153, 123.4233, 126.0460),
        "qpso": (112.0771, 112.8061, 114.1884),
        "dqpso": (110.7368, 111.9606, 113.0413),
    },
}
ALIGNED = ["qpso-aligned", "dqpso-aligned"]
UNIT, ABSORBER = rpd.DG(p_mw=10, q_mvar=2), rpd.DG(q_mvar=-10)
# Section 4.4: the units by bus, and those that are then made PV units.
DG_CASES = {
    "ieee14": ({14: UNIT, 13: UNIT, 10: UNIT}, [10]),
    "ieee57": ({33: UNIT, 56: UNIT, 50: ABSORBER}, [50]),
    "ieee118": (dict.fromkeys([21, 53, 84, 95], UNIT), [21, 53, 84, 95]),
}
PUBLISHED_DEVIATIONS = {"ieee14": "6.14, 2.35", "ieee57": "2.38, 1.75"}


@dataclass
class Mirrored:
    """An algorithm that sees every second variable's range from its other end."""

    algorithm: Algorithm

    def run(self, search, rng) -> None:
        problem = search.problem
        mirrored = np.arange(problem.size) % 2 == 1

        def evaluate(x):
            return search.evaluate(np.where(mirrored, problem.lower + problem.upper - x, x))

        view = SimpleNamespace(problem=problem, iterate=search.iterate, evaluate=evaluate)
        self.algorithm.run(view, rng)


def main(out: Path, quick: bool) -> None:
    effort = {"runs": 2, "jobs": 1} if quick else {"runs": 10}
    swarm = {"population": 40, "iterations": 30 if quick else 300, **effort}
    systems = 1 if quick else 3
    losses(list(PUBLISHED)[:systems], swarm)
    for case in list(PUBLISHED)[:systems]:
        equal_budgets(case, 40 * swarm["iterations"], effort, out)
    largest = list(PUBLISHED)[systems - 1]
    mirroring(largest, swarm["iterations"], effort)
    iterations_needed(largest, range(30, 91, 30) if quick else range(300, 3001, 100), effort)
    if not quick:
        wider_limits(swarm)
    with_dg(list(DG_CASES)[:systems], swarm, out)


def losses(cases: list[str], swarm: dict) -> None:
    rows, optima = [], []
    for case in cases:
        for method in [*PUBLISHED[case], *ALIGNED]:
            published = PUBLISHED[case].get(method, [None] * 3)
            result = rpd.reactive_dispatch(case, method=method, **swarm)
            row = {"Case": case, "Method": method}
            for figure, value in zip(("best", "mean", "worst"), published, strict=True):
                row |= {f"Published {figure}": value, f"Our {figure}": result.statistics[figure]}
            rows.append(row | {"Feasible runs": int(result.runs.feasible.sum())})
        best = rpd.reactive_dispatch(case, bound=True)
        optima.append(
            {
                "Case": case,
                "Before": best.base_loss_mw,
                "Published best": PUBLISHED[case]["dqpso"][0],
                "Hybrid": best.loss_mw,
                "Feasible": best.feasible,
                "Lower bound": best.lower_bound_mw,
            }
        )
    print_table("Loss in MW (Tables 2 to 4)", rows)
    print_table("The least loss in MW", optima)


def equal_budgets(case: str, evaluations: int, effort: dict, out: Path) -> None:
    """In as many iterations, DQPSO scores half as many candidates again as the others."""
    methods = [*PUBLISHED[case], *ALIGNED]
    result = rpd.compare_methods(
        case, methods=methods, evaluations=evaluations, bound=False, **effort
    )
    columns = ["method", "best", "mean", "worst", "feasible_percent", "mean_rank"]
    print_table(f"{case} at {evaluations} evaluations", result.methods[columns])
    print_table(f"The rank tests on {case}", result.pairs)
    save_figure(result.plot(), out, f"{case}-convergence")


def mirroring(case: str, iterations: int, effort: dict) -> None:
    """The same problem, written another way, should be no harder."""
    rows = []
    for name, kind in {"qpso": QPSO, "qpso-aligned": AlignedQPSO}.items():
        swarm = kind(iterations=iterations)
        plain, mirrored = (
            rpd.reactive_dispatch(case, method=method, **effort).statistics["mean"]
            for method in (swarm, Mirrored(swarm))
        )
        rows.append({"Method": name, "As given": plain, "Mirrored": mirrored})
    print_table(f"Mirroring every second variable of {case}: mean loss in MW", rows)


def iterations_needed(case: str, lengths: range, effort: dict) -> None:
    """Lengthen DQPSO's runs until their mean reaches the published one.

    Each length is run anew, because the coefficients fall over the whole of a run.
    """
    rows, published = [], PUBLISHED[case]["dqpso"][1]
    for iterations in lengths:
        result = rpd.reactive_dispatch(case, method="dqpso", iterations=iterations, **effort)
        reached = bool(result.runs.feasible.all() and result.statistics["mean"] <= published)
        row = {"Iterations": iterations, "Evaluations": round(result.runs.evaluations.mean())}
        rows.append(row | result.statistics | {"Reached": reached})
        if reached:
            break
    print_table(f"Iterations for DQPSO's published mean on {case}, {published} MW", rows)


def wider_limits(swarm: dict) -> None:
    """The published 57-bus losses lie below our bound. Which voltage limits would allow them?"""
    rows = []
    for limit in (1.1, 1.15, 1.2):
        case = rpd.load_case("ieee57-orpd")
        loads = case.net.bus.index.difference([*case.net.gen.bus, *case.net.ext_grid.bus])
        case.net.bus.loc[loads, "max_vm_pu"] = limit
        ours = rpd.reactive_dispatch(case, method="dqpso", **swarm).statistics
        best = rpd.reactive_dispatch(case)
        row = {"Load buses up to, pu": str(limit), "DQPSO best": ours["best"]}
        rows.append(row | {"DQPSO mean": ours["mean"], "Hybrid": best.loss_mw})
    print_table("ieee57-orpd with other limits: loss in MW", rows)


def with_dg(names: list[str], swarm: dict, out: Path) -> None:
    sitings, profiles, savings = [], [], []
    for name in names:
        by_bus, pv_buses = DG_CASES[name]
        units = [replace(unit, bus=bus) for bus, unit in by_bus.items()]
        case = rpd.load_case(name)
        if name == "ieee14":  # for voltages, the paper keeps only the slack generator
            case.net.gen.in_service = False
        if name in PUBLISHED_DEVIATIONS:
            sited = rpd.site_dg(case, units=list(by_bus.values()), method="greedy")
            sitings.append(
                {
                    "Case": name,
                    "Published buses": ", ".join(map(str, by_bus)),
                    "Our buses": ", ".join(map(str, sited.units.bus)),
                    "Published deviation": PUBLISHED_DEVIATIONS[name],
                    "Before": sited.base_deviation_percent,
                    "After": sited.deviation_percent,
                }
            )

        models = rpd.compare_dg(case, units=units, pv_buses=pv_buses, method="nlp")
        deviation = models.variants.query("not dispatched").set_index("dg").deviation_percent
        profiles.append(
            {"Case": name, **deviation.rename({"none": "No DG", "pq": "PQ", "pv": "PV"})}
        )
        save_figure(models.plot(), out, f"{name}-dg")

        pair = f"{name}-orpd", rpd.load_case(f"{name}-orpd", dg=units)
        before, after = (
            rpd.reactive_dispatch(one, method="dqpso", **swarm).statistics["mean"] for one in pair
        )
        row = {"Case": pair[0], "DQPSO mean": before, "With DG": after}
        row["Saving, %"] = 100 * (1 - after / before)
        savings.append(row | {"Hybrid with DG": rpd.reactive_dispatch(pair[1]).loss_mw})
    print_table("Siting, and the mean voltage deviation in % (Section 4.4)", sitings)
    print_table("Mean voltage deviation in % with PQ and PV units (Figures 7 to 9)", profiles)
    print_table("Loss in MW with DG (Tables 5 to 7)", savings)


if __name__ == "__main__":
    run(main)
