"""How schedules grow with their steps, and scenarios with their number. About three minutes."""

import time
import tracemalloc

import numpy as np
import pandas as pd
from common import QUICK, sample

from rpd import reactive_schedule, scenario_risk
from rpd.io.catalogue import DATA


def sample_day(steps):
    hourly = pd.read_csv(DATA / "profiles" / "sample-day.csv").drop(columns="time")
    hours = np.arange(steps) * 24 / steps
    factors = {name: np.interp(hours, range(24), hourly[name], period=24) for name in hourly}
    return pd.DataFrame({"hour": hours, **factors})


def main():
    print("| Steps | Schedule, MWh | Held | Each alone | Operations | Feasible | s | Ratio |")
    print("|---" * 8 + "|")
    times = []
    for steps in (2,) if QUICK else (24, 96):
        begin = time.perf_counter()
        result = reactive_schedule("ieee57-dg", sample_day(steps), max_operations=6)
        times.append(time.perf_counter() - begin)
        energies = " | ".join(f"{value:.2f}" for value in result.plans.energy_loss_mwh)
        print(
            f"| {steps} | {energies} | {result.total_operations} | {result.feasible} "
            f"| {times[-1]:.1f} | {times[-1] / times[0]:.1f} |"
        )

    print("\n| Scenarios at 118 buses | s | Peak allocation on one worker, MB |\n|---|---|---|")
    for samples in sample((10_000, 100_000, 1_000_000)):
        begin = time.perf_counter()
        scenario_risk("ieee118-orpd", samples=samples)
        seconds = time.perf_counter() - begin
        tracemalloc.start()
        scenario_risk("ieee118-orpd", samples=samples, jobs=1)
        print(f"| {samples:,} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 2**20:.1f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
