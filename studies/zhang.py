"""Zhang, Gong and Duan (2015): EMA and QEMA on 13 and 40 units with valve points."""

from pathlib import Path

from common import print_table, run, save_figure
from economic_common import against_paper, recosted

import rpd

# Demand, population, and the costs of Tables 3 and 6.
CASES = {
    "valve13": (1800, 100, {"ema": 18013, "qema": 17965}),
    "valve40": (10500, 300, {"ema": 122430, "qema": 121570}),
}
# Tables 2 and 5.
PRINTED = {
    "valve13": [
        628.23, 149.4, 224.18, 109.63, 109.61, 109.61, 109.66, 109.64, 60, 40, 40, 55, 55,
    ],
    "valve40": [
        111.18, 110.96, 97.94, 179.81, 92.62, 139.49, 259.91, 284.92, 284.44, 130.68, 168.84,
        167.01, 213.45, 303.9, 394.92, 394.95, 489.06, 489.7, 511.84, 511.52, 523.98, 523.29,
        523.41, 522.89, 523.96, 522.36, 10.83, 10.82, 10, 87.79, 189.85, 189.71, 189.99, 163.5,
        164.84, 164.82, 109.99, 110, 109.98, 511.25,
    ],
}  # fmt: skip


def main(out: Path, quick: bool) -> None:
    effort = {"runs": 2, "iterations": 3, "jobs": 1} if quick else {"runs": 30, "iterations": 300}
    costs, checks = [], []
    for system, (demand, population, published) in CASES.items():
        for method, cost in (published | {"qema-local-search": published["qema"]}).items():
            result = rpd.economic_dispatch(
                system, demand, method=method, population=population, **effort
            )
            row = against_paper(method, cost, result)
            costs.append(row | {"Evaluations": round(result.runs.evaluations.mean())})
            if not quick:
                save_figure(result.plot(), out, f"{system}-{method}")
        checks.append(recosted("QEMA", system, demand, PRINTED[system], published["qema"]))
    save_figure(rpd.economic_dispatch("valve13").plot(), out, "valve13-optimum")
    print_table("Cost in $/h (Tables 3 and 6)", costs, decimals=2)
    print_table("The printed dispatches (Tables 2 and 5)", checks, decimals=2)


if __name__ == "__main__":
    run(main)
