"""Chiang (2017): QPSO-MU on ten units with multiple fuels."""

from pathlib import Path

from common import print_table, run, save_figure
from economic_common import against_paper, recosted

import rpd
from rpd.optimize import QPSOMU

SYSTEM, DEMAND = "multifuel10", 2700
# Table I: each method's cost and outputs.
PRINTED = {
    "SPPO": (623.809, [
        218.3507, 211.5895, 280.7704, 239.679, 278.4467, 239.5304, 288.5161, 239.6159, 428.6269,
        274.8742,
    ]),
    "SFLA-GHS": (623.8092, [
        218.2499, 211.6626, 280.7228, 239.6315, 278.4973, 239.6315, 288.5845, 239.6315,
        428.5216, 274.8667,
    ]),
    "QP-ALHN": (623.809, [
        218.25, 211.663, 280.723, 239.632, 278.498, 239.632, 288.585, 239.632, 428.518, 274.866,
    ]),
    "IPSO": (623.8089, [
        218.235, 211.706, 280.721, 239.609, 278.458, 239.67, 288.608, 239.634, 428.479, 274.88,
    ]),
    "EALHN": (623.809, [
        218.2502, 211.6627, 280.723, 239.6316, 278.4975, 239.6316, 288.5847, 239.6316, 428.5203,
        274.8671,
    ]),
    "CCF": (623.8092, [
        218.2499, 211.6626, 280.7228, 239.6315, 278.4973, 239.6315, 288.5845, 239.6315,
        428.5216, 274.9967,
    ]),
    "CIHBMO": (623.596, [
        218.105, 211.6596, 280.6571, 239.6864, 279.9344, 239.661, 287.7275, 239.552, 427.1485,
        275.8687,
    ]),
    "AHNN": (626.24, [
        225.7, 215.2, 291.8, 242.3, 293.7, 242.3, 302.8, 242.3, 355.1, 288.8,
    ]),
    "HM": (625.18, [
        218.4, 211.8, 281, 239.7, 279, 239.7, 289, 239.7, 429.2, 275.2,
    ]),
    "QPSO-MU": (623.814, [
        218.7717, 212.2125, 280.8796, 239.4832, 277.5635, 239.6972, 288.9891, 239.4176,
        427.3409, 275.6446,
    ]),
}  # fmt: skip
# The paper advises a coefficient that changes linearly, and gives 1.5 for its test.
READINGS = {"QPSO-MU, coefficient 1.5 to 0.5": (1.5, 0.5), "QPSO-MU, held at 1.5": (1.5, 1.5)}


def main(out: Path, quick: bool) -> None:
    effort = {"runs": 2, "jobs": 1} if quick else {"runs": 30}
    costs = []
    for label, beta in READINGS.items():
        method = QPSOMU(population=20, rounds=10, iterations=30 if quick else 10 * 500, beta=beta)
        result = rpd.economic_dispatch(SYSTEM, DEMAND, method=method, **effort)
        costs.append(against_paper(label, PRINTED["QPSO-MU"][0], result))
        if not quick:
            save_figure(result.plot(), out, f"qpso-mu-{beta[0]}-{beta[1]}")
    save_figure(rpd.economic_dispatch(SYSTEM, DEMAND).plot(), out, "optimum")
    print_table("Cost in $/h at 2700 MW", costs, decimals=5)
    checks = [recosted(name, SYSTEM, DEMAND, p, cost) for name, (cost, p) in PRINTED.items()]
    print_table("The printed dispatches (Table I)", checks, decimals=5)


if __name__ == "__main__":
    run(main)
