"""Lenin and Reddy (2014): QPSO on 30 buses, for least loss and for voltage stability."""

from pathlib import Path

import pandas as pd
from common import print_table, run, save_figure

import rpd

CASE = "ieee30-orpd"
GENERATORS, BANKS = [1, 2, 5, 8, 11, 13], [10, 12, 15, 17, 20, 23, 24, 29]
TAPS = [(6, 9), (6, 10), (4, 12), (28, 27)]
OUTAGES = ["28-27", "4-12", "1-3", "2-4"]

# Voltages, tap ratios and Mvar. Table 2 prints 0.090 for each tap, which we read as 0.90.
SETTINGS = {
    "Table 1": [
        1.040, 1.041, 1.033, 1.031, 1.010, 1.041, 1.04, 1.01, 1.0, 1.0, 3, 3, 3, 0, 4, 3, 4, 3,
    ],
    "Table 2": [
        1.043, 1.043, 1.034, 1.033, 1.010, 1.034, 0.9, 0.9, 0.9, 0.9, 4, 2, 4, 3, 0, 3, 2, 4,
    ],
}  # fmt: skip
# The loss in MW, and the smallest eigenvalue: intact, then after each outage (Table 3).
PUBLISHED = {
    "Table 1": (4.4002, [0.2478, 0.1400, 0.1648, 0.1774, 0.2022]),
    "Table 2": (4.9851, [0.2489, 0.1420, 0.1662, 0.1762, 0.2032]),
}
# Table 4: the generators' reactive power in Mvar.
PUBLISHED_MVAR = {
    "Table 1": [1.3422, 8.99, 25.92, 38.82, 2.93, 8.1025],
    "Table 2": [-1.3269, 9.8232, 26.001, 40.802, 5.002, 6.033],
}


def main(out: Path, quick: bool) -> None:
    effort = {"runs": 1, "iterations": 60} if quick else {"runs": 10}
    printed = {name: settings_table(values) for name, values in SETTINGS.items()}
    ours = {
        "QPSO, least loss": rpd.reactive_dispatch(CASE, method="qpso", **effort),
        "QPSO, stability": rpd.reactive_dispatch(
            CASE, method="qpso", objective="stability", **effort
        ),
    }
    if not quick:
        ours["Hybrid, least loss"] = rpd.reactive_dispatch(CASE)
        ours["Hybrid, stability"] = rpd.reactive_dispatch(CASE, objective="stability")
        for name, result in ours.items():
            save_figure(result.plot(), out, name.lower().replace(",", "").replace(" ", "-"))

    checks, eigenvalues, reactive = [], [], []
    for name, settings in (printed | ours).items():
        check = rpd.verify(CASE, settings)
        loads = check.buses.vm_pu[~check.buses.bus.isin(GENERATORS)]
        loss, published = PUBLISHED.get(name, (None, None))
        row = {"Settings": name, "Published loss": loss, "Loss here": check.loss_mw}
        row |= {"Lowest load bus": loads.min(), "Highest": loads.max()}
        checks.append(row | {"Limits broken": len(check.violations)})

        if published:
            eigenvalues.append(by_outage(f"{name}, published", published))
            reactive.append(by_generator(f"{name}, published", PUBLISHED_MVAR[name]))
        screened = rpd.screen_contingencies(CASE, settings=settings, outages=OUTAGES, jobs=1)
        ends = screened.outages[["from_bus", "to_bus"]].to_numpy()
        found = dict(zip(map(frozenset, ends), screened.outages.min_eigenvalue, strict=True))
        after = [found[frozenset(map(int, outage.split("-")))] for outage in OUTAGES]
        eigenvalues.append(by_outage(name, [*screened.intact.min_eigenvalue, *after]))
        flow = rpd.power_flow(CASE, settings=settings)
        reactive.append(by_generator(name, flow.generators.set_index("bus").q_mvar[GENERATORS]))
    print_table("Loss in MW and voltages in pu (Tables 1, 2 and 4)", checks)
    print_table("The generators' reactive power in Mvar (Table 4)", reactive, decimals=2)
    print_table("The smallest eigenvalue (Table 3)", eigenvalues)
    print_table("QPSO's loss in MW over its runs", [ours["QPSO, least loss"].statistics])

    # Would a higher limit on the load buses, as other authors use, allow the published loss?
    claims = []
    for limit in [1.05] if quick else [1.05, 1.1]:
        case = rpd.load_case(CASE)
        case.net.bus.loc[~case.net.bus.index.isin(GENERATORS), "max_vm_pu"] = limit
        best = rpd.reactive_dispatch(case, method="nlp" if quick else "hybrid", bound=True)
        row = {"Load buses up to, pu": str(limit), "Published": PUBLISHED["Table 1"][0]}
        claims.append(row | {"Our best": best.loss_mw, "Lower bound": best.lower_bound_mw})
    print_table("The least loss in MW", claims)


def settings_table(values: list[float]) -> pd.DataFrame:
    controls = [("vm_pu", bus, None) for bus in GENERATORS]
    controls += [("tap_ratio", *ends) for ends in TAPS]
    controls += [("shunt_mvar", bus, None) for bus in BANKS]
    return pd.DataFrame(controls, columns=["control", "bus", "to_bus"]).assign(value=values)


def by_outage(name: str, values) -> dict[str, object]:
    return {"Settings": name, **dict(zip(["Intact", *OUTAGES], values, strict=True))}


def by_generator(name: str, values) -> dict[str, object]:
    return {"Settings": name, **{f"Q{b}": q for b, q in zip(GENERATORS, values, strict=True)}}


if __name__ == "__main__":
    run(main)
