"""Speed-up of a 30-run experiment from more local workers. Run it on an idle machine."""

import time
from collections.abc import Callable
from functools import partial

from common import QUICK
from loky import cpu_count

import rpd

RUNS, REPEATS = (2, 1) if QUICK else (30, 3)

EXPERIMENTS: dict[str, Callable[..., object]] = {
    "Reactive dispatch of ieee57-orpd": partial(
        rpd.reactive_dispatch, "ieee57-orpd", method="dqpso"
    ),
    "Reactive dispatch of ieee118-orpd": partial(
        rpd.reactive_dispatch, "ieee118-orpd", method="dqpso"
    ),
    "Siting 3 DG units in feeder69": partial(rpd.site_dg, "feeder69", count=3, method="dqpso"),
    "Economic dispatch of valve40": partial(
        rpd.economic_dispatch, "valve40", 10500, method="dqpso", iterations=300
    ),
}


def main() -> None:
    cores = cpu_count()
    print(f"| Experiment of {RUNS} runs | 1 worker (s) | {cores} workers (s) | Speed-up | Same |")
    print("|---|---:|---:|---:|---|")
    for name, experiment in EXPERIMENTS.items():
        experiment(runs=1)  # imports and compilation are paid once, whatever the workers
        seconds: dict[int, list[float]] = {1: [], cores: []}
        answers = []
        for _ in range(REPEATS):
            for jobs, times in seconds.items():
                start = time.perf_counter()
                result = experiment(runs=RUNS, jobs=jobs)
                times.append(time.perf_counter() - start)
                answers.append(result.to_dict())
        one, many = (min(seconds[jobs]) for jobs in (1, cores))
        same = "yes" if all(answer == answers[0] for answer in answers) else "NO"
        print(f"| {name} | {one:.2f} | {many:.2f} | {one / many:.2f} | {same} |")


if __name__ == "__main__":
    main()
