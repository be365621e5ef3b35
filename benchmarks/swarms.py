"""PSO, QPSO and DQPSO on the dispatch set-ups: 40 particles, 300 iterations, seeds 0 to 9.

With --tuning, the settings of the aligned DQPSO, which `hybrid` uses, and then the other swarms, on
seeds from 1000, which are reported nowhere else.
"""

import sys
import time

from common import QUICK, sample

from rpd import reactive_dispatch
from rpd.optimize import AlignedDQPSO

CASES = ("ieee14-orpd", "ieee57-orpd", "ieee118-orpd", "ieee30-orpd")
VARIANTS = [
    {},
    *({"factor": factor} for factor in (0.3, 0.7)),
    *({"crossover": crossover} for crossover in (0.2, 0.9)),
    *({"mutation": ends} for ends in ((0.5, 0.1), (1.0, 0.5))),
    *({"scatter": scatter} for scatter in (0.0, 0.5)),
]


def experiment():
    print("| Set-up | Method | Best, MW | Mean | Worst | Feasible | Evaluations | s |")
    print("|---" * 8 + "|")
    jiao = 0.0
    for case in sample(CASES):
        for method in ("pso", "qpso", "dqpso"):
            begin = time.perf_counter()
            runs = reactive_dispatch(case, method=method, runs=1 if QUICK else 10).runs
            seconds = time.perf_counter() - begin
            jiao += seconds * (case != "ieee30-orpd")
            losses = " | ".join(f"{runs.loss_mw.agg(name):.4f}" for name in ("min", "mean", "max"))
            print(
                f"| `{case}` | {method} | {losses} | {runs.feasible.sum()} "
                f"| {runs.evaluations.mean():,.0f} | {seconds:.1f} |"
            )
    print(f"\nJiao et al.'s three systems together: {jiao:.1f} s")


def tuning():
    print(f"| Mean loss, MW | {' | '.join(CASES)} |\n" + "|---" * 5 + "|")
    swarms = {f"dqpso-aligned {options or ''}": AlignedDQPSO(**options) for options in VARIANTS}
    swarms |= {name: name for name in ("dqpso", "qpso-aligned", "qpso")}
    for name, swarm in swarms.items():
        results = [reactive_dispatch(case, method=swarm, seed=1000, runs=20) for case in CASES]
        print(f"| {name} | {' | '.join(f'{r.runs.loss_mw.mean():.4f}' for r in results)} |")


if __name__ == "__main__":
    tuning() if "--tuning" in sys.argv else experiment()
