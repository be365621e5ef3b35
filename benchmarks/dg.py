"""DG siting against the best-known placements, and hosting capacity against bisection on runpp.

The bisection is timed on every twelfth bus and scaled up. With --all it runs on every bus, and
siting on ten seeds instead of three, which takes a few minutes.
"""

import logging
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from common import QUICK, sample

import rpd

BEST_KNOWN_KW = {
    ("feeder33", 1.0): (103.966, 85.910, 71.457),
    ("feeder33", "optimal"): (61.363, 28.492, 11.630),
    ("feeder69", 1.0): (83.221, 71.675, 69.426),
    ("feeder69", "optimal"): (23.170, 7.204, 4.268),
}
BISECTION_SHARE = 5e-4


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def random_feeder(size):
    """A 20 kV tree with 8 MW of load, in which one bus in five starts a side branch."""
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    buses = pp.create_buses(net, size, 20.0)[1:].astype(int)
    back = np.where(rng.random(size - 1) < 0.2, rng.integers(2, 60, size - 1), 1)
    km, p = rng.uniform(0.02, 0.08, size - 1), rng.uniform(0, 16 / size, size - 1)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, np.maximum(buses - back, 0), buses, km, 0.3, 0.3, 0, 0.6)
    pp.create_loads(net, buses, p, 0.4 * p)
    return net


def bisect(net, unit, bus):
    """Double the power from 1 MW until a limit is passed, then halve the bracket."""

    def allowed(p_mw):
        net.sgen.loc[unit, ["bus", "p_mw"]] = bus, p_mw
        try:
            pp.runpp(net)
        except pp.LoadflowNotConverged:
            return False
        loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        return loading <= 100 and net.res_bus.vm_pu.between(0.9, 1.1).all()

    low, high = 0.0, 1.0
    while allowed(high):
        low, high = high, 2 * high
    while high - low > BISECTION_SHARE * high:
        middle = (low + high) / 2
        low, high = (middle, high) if allowed(middle) else (low, middle)
    return (low + high) / 2


def siting(seeds):
    print("| Siting, 1 to 3 units | Runs | Worst gap to best known, kW | Slowest, s |")
    print("|---|---|---|---|")
    for (case, factor), losses in sample(BEST_KNOWN_KW).items():
        runs = []
        for count, best in enumerate(losses, 1):
            for seed in seeds:
                found, took = timed(rpd.site_dg, case, count=count, power_factor=factor, seed=seed)
                runs.append((1000 * found.loss_mw - best, took))
        gap, slowest = np.max(runs, axis=0)
        print(f"| {case}, power factor {factor} | {len(runs)} | {gap:z.4f} | {slowest:.2f} |")

    print("\n| Five units on a 1,000-bus feeder | Loss before, after, kW | s |\n|---|---|---|")
    for factor in sample((1.0, "optimal")):
        found, took = timed(rpd.site_dg, random_feeder(1000), count=5, power_factor=factor)
        losses = f"{1000 * found.base_loss_mw:.2f}, {1000 * found.loss_mw:.2f}"
        print(f"| power factor {factor} | {losses} | {took:.1f} |")


def hosting(every):
    net = pn.mv_oberrhein()
    found, took = min(
        (timed(rpd.hosting_capacity, net, jobs=1) for _ in range(3)), key=lambda r: r[1]
    )
    ours = found.buses.set_index("bus").p_mw.dropna()
    unit, some = pp.create_sgen(net, 0, 0.0), ours[::every]
    pp.runpp(net)  # compiles pandapower's own functions
    theirs, slow = timed(lambda: [bisect(net, unit, bus) for bus in some.index])
    slow *= len(ours) / len(some)
    print("\n| Hosting, mv_oberrhein | Compared | Worst gap | rpd, s | Bisection, s | Ratio |")
    print("|---|---|---|---|---|---|")
    print(
        f"| {len(ours)} buses | {len(some)} | {np.abs(some / theirs - 1).max():.3%} "
        f"| {took:.2f} | {slow:.1f} | {slow / took:.0f} |"
    )


def main():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DeprecationWarning)
    everything = "--all" in sys.argv
    rpd.site_dg("feeder33", count=1)  # imports, and loads the kernel
    siting(sample(range(10 if everything else 3)))
    hosting(200 if QUICK else 1 if everything else 12)


if __name__ == "__main__":
    main()
