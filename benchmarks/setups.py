"""The least loss that rpd finds for every bundled set-up, and its proved bound. About two minutes.

The default dispatch runs on five seeds. Times are CPU seconds on one thread.
"""

import math
import time

from common import sample

import rpd
from rpd.io.catalogue import bundled


def timed(name, **options):
    begin = time.process_time()
    return rpd.reactive_dispatch(name, jobs=1, **options), time.process_time() - begin


def row(name):
    case = rpd.load_case(name)
    results, times = zip(*(timed(name, seed=seed) for seed in sample(range(5))), strict=True)
    assert all(result.feasible for result in results)
    losses = [result.loss_mw for result in results]
    bounded, seconds = timed(name, bound=True)
    bound = math.floor(bounded.lower_bound_mw * 1e4) / 1e4  # rounded up, it would be no bound
    loads = case.net.bus.drop([*case.net.gen.bus, *case.net.ext_grid.bus])
    return [
        f"`{name}`",
        len(case.controls),
        f"{loads.min_vm_pu.min():g} to {loads.max_vm_pu.max():g}",
        "no" if "q-limits" in case.ignore else "yes",
        f"{bounded.base_loss_mw:.4f}",
        f"{min(losses):.4f}",
        f"{max(losses):.4f}",
        f"{bound:.4f}",
        f"{100 * (1 - bound / min(losses)):.3f}",
        f"{max(times):.1f}",
        f"{seconds:.1f}",
    ]


def main():
    timed("ieee14", method="nlp", bound=True)  # imports, and loads the kernels
    print(
        "| Set-up | Controls | Load buses, pu | Mvar limits | Before, MW | Best, MW | Worst, MW "
        "| Bound, MW | Gap, % | Slowest, s | With the bound, s |\n" + "|---" * 11 + "|"
    )
    for name in sample(name for name, path in bundled().items() if path.suffix == ".toml"):
        print("|", " | ".join(map(str, row(name))), "|", flush=True)


if __name__ == "__main__":
    main()
