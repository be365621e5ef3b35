"""Chiang: QPSO-MU on ten units with multiple fuels, without and with valve points."""

from pathlib import Path

from common import print_table, run, save_figure
from economic_common import against_paper, recosted

import rpd
from rpd.optimize import QPSOMU

# System, demand and published cost.
EXAMPLES = [("multifuel10", 2500, 526.23876), ("multifuel10-valve", 2700, 623.80932)]
TABLE_I = [
    206.5188, 206.4573, 265.7392, 235.9531, 258.0178, 235.9531, 268.8636, 235.9531, 331.4876,
    255.0564,
]  # fmt: skip
# Each method's cost and outputs.
TABLE_II = {
    "MSFLA": (624.11569, [
        215.49912, 210.72163, 284.71457, 239.77379, 286.44651, 240.17688, 278.86514, 242.05715,
        425.31813, 276.42708,
    ]),
    "CCEDE": (623.8288, [
        218.594, 210.969, 280.6571, 239.6394, 279.9345, 239.7738, 287.7275, 239.7738, 427.0623,
        275.8686,
    ]),
    "RCGA": (623.8281, [
        218.5939, 211.2166, 280.6571, 239.3707, 279.9345, 239.3707, 287.7275, 239.5051,
        427.7553, 275.8686,
    ]),
    "SPPO": (623.8279, [
        218.1014, 209.907, 280.6587, 239.8207, 279.9406, 239.5267, 287.6992, 240.0893, 426.3904,
        275.866,
    ]),
    "CSO": (623.8237, [
        218.1049, 211.9071, 280.657, 239.4176, 279.9345, 239.6609, 287.7274, 239.6863, 427.0352,
        275.8686,
    ]),
    "DWPSO": (622.7333, [
        212.5155, 209.9788, 272.5913, 241.7894, 272.8177, 240.3113, 292.4608, 241.5206,
        433.9807, 279.0339,
    ]),
    "QPSO-MU": (623.80932, [
        218.2328, 211.8571, 280.7009, 239.6262, 278.4674, 239.6262, 288.5558, 239.6262,
        428.4696, 274.8378,
    ]),
}  # fmt: skip


def main(out: Path, quick: bool) -> None:
    method = QPSOMU(population=5, rounds=10, iterations=30 if quick else 10 * 3000)
    effort = {"runs": 2, "jobs": 1} if quick else {"runs": 10}
    costs = []
    for system, demand, published in EXAMPLES:
        result = rpd.economic_dispatch(system, demand, method=method, **effort)
        costs.append(against_paper("QPSO-MU", published, result))
        if not quick:
            save_figure(result.plot(), out, f"{system}-qpso-mu")
    save_figure(rpd.economic_dispatch("multifuel10-valve").plot(), out, "optimum")
    print_table("Cost in $/h at 2500 MW (Example 1) and 2700 MW (Example 2)", costs, decimals=5)

    checks = [recosted("QPSO-MU, Table I", "multifuel10", 2500, TABLE_I, 526.23876)]
    for name, (cost, p) in TABLE_II.items():
        checks.append(recosted(name, "multifuel10-valve", 2700, p, cost))
    # Two printed costs are explained by another cost model than the paper's equation 6.
    cost, p = TABLE_II["CSO"]
    label = "CSO, valve term from the unit's minimum"
    checks.append(recosted(label, "multifuel10-valve", 2700, p, cost, valve_origin="unit"))
    cost, p = TABLE_II["QPSO-MU"]
    checks.append(recosted("QPSO-MU, without the valve term", "multifuel10", 2700, p, cost))
    print_table("The printed dispatches (Tables I and II)", checks, decimals=5)


if __name__ == "__main__":
    run(main)
