"""A year of a SimBench grid, and batches of varying loads, beside other tools. One thread each.

Times are CPU seconds, the best of several repeats taken in turns. p3s needs Python 3.12; without
it, or without another peer, its rows are left out. Name parts to run only those:
year taps batches table hosting.
"""

import logging
import subprocess
import sys
import time
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from common import QUICK, installed, matpower_data, sample
from threadpoolctl import threadpool_limits

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.jacobian import Equations
from rpd.flow.model import PQ, PV
from rpd.flow.points import Points
from rpd.grid.scaling import Scaling

GRID, WEEK = "1-MV-rural--0-sw", slice(0, 24 if QUICK else 672)


def best_seconds(*functions, repeats=5):
    best, results = [np.inf] * len(functions), [None] * len(functions)
    for _ in range(1 if QUICK else repeats):
        for k, function in enumerate(functions):
            begin = time.process_time()
            results[k] = function()
            best[k] = min(best[k], time.process_time() - begin)
    return best, results


def simbench_grid():
    import simbench

    net = simbench.get_simbench_net(GRID)
    if QUICK:
        net.profiles = {name: table.iloc[:96] for name, table in net.profiles.items()}
    powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    return net, {key: table.to_numpy() for key, table in powers.items() if table.shape[1]}


def runpp_loop(net, powers, steps, **options):
    """Each step's voltages and tap positions."""
    voltages, taps = [], []
    for step in steps:
        for (element, column), values in powers.items():
            net[element][column] = values[step]
        pp.runpp(net, **options)
        voltages.append(net.res_bus.vm_pu.to_numpy(copy=True))
        taps.append(net.trafo.tap_pos.to_numpy(copy=True))
    return np.array(voltages), np.array(taps)


def year(net, powers):
    theirs, count = deepcopy(net), len(net.profiles["load"])
    pp.runpp(theirs)
    some, recycle = range(0, count, 200), {"bus_pq": True, "trafo": False, "gen": False}
    (ours, loop), (_, (voltages, _)) = best_seconds(
        lambda: rpd.time_series(net, jobs=1),
        lambda: runpp_loop(theirs, powers, some, recycle=recycle),
    )
    steps = rpd.time_series(net, buses=net.bus.index, confirm=0).steps
    error = np.abs(steps.filter(regex="^vm_pu_").to_numpy()[some] - voltages).max()
    loop *= count / len(some)
    print(f"year: {ours:.3f} s, runpp {loop:.0f} s: {loop / ours:.0f} times; off by {error:.1e} pu")


def memory(net):
    """Of a process of its own, which reads the grid's file."""
    path = Path("results/benchmarks/rural.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    pp.to_json(net, str(path))
    folder = str(path.parent / "year")
    # The child's own high-water mark: getrusage would count this process too, from before exec.
    script = (
        f"import rpd; rpd.time_series({str(path)!r}, jobs=1).save({folder!r}, force=True)\n"
        "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    print(f"year, from its file to a saved report: {int(done.stdout) / 1024:.0f} MB")


class RemoteTapControl(pp.control.DiscreteTapControl):
    """pandapower's controller, which looks at a bus of our choice."""

    def _update_trafobus(self, net):
        self.trafobus = int(net.trafo.regulated_bus[self.element_index])


def taps(net, powers):
    """With SimBench's own band the taps never move, so a second run has one at a feeder's end."""
    narrow = deepcopy(net)
    narrow.trafo["regulated_bus"] = 15
    narrow.trafo["min_regulated_vm_pu"], narrow.trafo["max_regulated_vm_pu"] = 1.02, 1.05
    for name, own in (("SimBench's band", net), ("a band at bus 15", narrow)):
        (plain, ours), (_, result) = best_seconds(
            lambda own=own: rpd.time_series(own, jobs=1),
            lambda own=own: rpd.time_series(own, regulate="taps", jobs=1),
            repeats=3,
        )
        theirs = rpd.load_case(own).net
        del theirs["profiles"]
        for index, row in theirs.trafo.iterrows():
            band = row.min_regulated_vm_pu, row.max_regulated_vm_pu
            RemoteTapControl(theirs, index, *band)
        week = range(WEEK.start, WEEK.stop)
        positions = runpp_loop(theirs, powers, week, run_control=True)[1]
        same = (result.positions().to_numpy()[WEEK] == positions).all(axis=1).sum()
        print(
            f"taps, {name}: {ours:.3f} s, {ours / plain:.2f} times the time; "
            f"{result.regulators.operations.sum()} operations; pandapower's positions at {same} of "
            f"{len(week)} steps, with {np.abs(np.diff(positions, axis=0)).sum():.0f} operations"
        )


def batches():
    """Each load's power varies by up to 10 % on its own, and by up to 5 % with all the others.

    Both start from the solved base case and stop at 1e-8 pu. rpd's time runs from the loads'
    factors to losses and loadings. p3s is given the buses' powers, and returns only voltages.
    """
    from p3s import nr_klu

    folder, sizes = matpower_data(), {"case118": 4096, "case1354pegase": 512, "case9241pegase": 64}
    for name, count in sample(sizes).items():
        evaluator = compile_case(rpd.load_case(folder / f"{name}.m"), controls=False)
        model, rng = evaluator.model, np.random.default_rng(0)
        loads = tuple(("load", index) for index in evaluator.case.net.load.index)
        common = 0.05 if model.size < 2000 else 0.01  # the slack alone takes up the difference
        factors = (
            rng.uniform(0.9, 1.1, (count, len(loads))) + rng.uniform(-1, 1, (count, 1)) * common
        )
        size = max(50_000 // (8 * model.size), 1) * 8
        blocks = [
            Points(scaling=Scaling(loads, part))
            for part in np.split(factors, range(size, count, size))
        ]
        power = np.vstack([evaluator.fast.batch(block).injection for block in blocks]).T.copy()
        y, kind = Equations.of(model, model.base).admittance.tocsr(), model.base.kind[0]
        y.sort_indices()
        indices = (y.indptr, y.indices, np.flatnonzero(kind == PV), np.flatnonzero(kind == PQ))
        starts, columns, pv, pq = (part.astype(np.int32) for part in indices)
        solver, start = nr_klu.Solver(starts, columns, y.data, pv, pq), model.base.voltage[0]

        def ours(evaluator=evaluator, blocks=blocks):
            return [evaluator.fast.solve(block).voltage[-1].copy() for block in blocks][-1]

        def theirs(solver=solver, power=power, start=start):
            return solver.solve_batch(power, start, tol=1e-8, n_threads=1, line_search=False)

        (own, other), (voltage, found) = best_seconds(ours, theirs, repeats=7)
        assert found["converged"].all()
        print(
            f"{name}: {1e6 * own / count:.1f} us a point, p3s {1e6 * other / count:.1f}: "
            f"{other / own:.1f} times; off by {np.abs(voltage - found['V'][:, -1]).max():.0e} pu"
        )


def table(count=35_136):
    """The MW and Mvar of every load of feeder69, from a DataFrame to the result."""
    import power_grid_model as pgm

    case, rng = rpd.load_case("feeder69"), np.random.default_rng(0)
    net = case.net
    factors = rng.uniform(0.3, 1.1, (count, 1)) * rng.uniform(0.8, 1.2, (count, len(net.load)))
    p, q = factors * net.load.p_mw.to_numpy(), factors * net.load.q_mvar.to_numpy()
    names = [f"load_index_{index}_{unit}" for unit in ("mw", "mvar") for index in net.load.index]
    times = pd.date_range("2024-01-01", periods=count, freq="15min")
    frame = pd.DataFrame(np.hstack([p, q]), times, names)

    def rows(kind, first, count, **columns):
        array = pgm.initialize_array("input", kind, count)
        for name, values in {"id": first + np.arange(count), **columns}.items():
            array[name] = values
        return array

    lines, node = net.line[net.line.in_service], net.bus.index.get_indexer
    ends = {"from_node": node(lines.from_bus), "to_node": node(lines.to_bus)}
    ohms = {f"{k}1": lines[f"{k}_ohm_per_km"] * lines.length_km for k in "rx"}
    grid = {
        "node": rows("node", 0, len(net.bus), u_rated=net.bus.vn_kv * 1e3),
        "line": rows(
            "line", 1000, len(lines), **ends, **ohms, from_status=1, to_status=1, c1=0, tan1=0
        ),
        "sym_load": rows(
            "sym_load", 2000, len(net.load), node=node(net.load.bus), status=1, type=0
        ),
        "source": rows(
            "source", 3000, 1, node=node(net.ext_grid.bus), status=1, u_ref=1.0, sk=1e20
        ),
    }
    peer = pgm.PowerGridModel(grid)
    update = {"sym_load": {"p_specified": p * 1e6, "q_specified": q * 1e6}}
    output = {"node": ["u_pu"], "line": ["p_from", "p_to"]}
    methods = ("iterative_current", "newton_raphson")
    (own, *others), (result, found, _) = best_seconds(
        lambda: rpd.time_series(case, frame, jobs=1),
        *(
            lambda method=method: peer.calculate_power_flow(
                update_data=update,
                calculation_method=method,
                output_component_types=output,
                threading=-1,
            )
            for method in methods
        ),
    )
    error = np.abs(found["node"]["u_pu"].min(axis=1) - result.steps.min_vm_pu).max()
    other, method = min(zip(others, methods, strict=True))
    print(
        f"feeder69: {1e6 * own / count:.1f} us a step, power-grid-model {1e6 * other / count:.1f}"
        f" ({method}): {other / own:.1f} times; off by {error:.0e} pu"
    )


def hosting(net):
    """The check is a time series with the unit added, at its capacity and 0.1 % above it.

    The grid has an overvoltage of its own, so the figures to check are those with the two limits
    just above their worst value (`tolerant_p_mw`), or dropped.
    """
    worst = rpd.time_series(net, confirm=0).violations
    runs = {"tolerant_p_mw": {}, "p_mw": {"ignore": "existing", "unit_profile": "solar"}}
    for column, options in runs.items():
        (seconds,), (result,) = best_seconds(
            lambda options=options: rpd.hosting_capacity(net, profiles="own", jobs=1, **options),
            repeats=1,
        )
        relaxed, profile = deepcopy(net), options.get("unit_profile", "constant")
        relaxed.bus.loc[worst.bus, "max_vm_pu"] = 1.9 if options else worst.value.to_numpy() + 1e-3

        def holds(bus, p_mw, relaxed=relaxed, profile=profile):
            case = rpd.load_case(relaxed, dg=[rpd.DG(bus=bus, p_mw=p_mw, profile=profile)])
            year = rpd.time_series(case, confirm=0)
            # Without the usual tolerance, which is as much as 0.1 % of the smallest sizes.
            return year.feasible and (year.buses.highest_vm_pu <= year.buses.max_vm_pu + 2e-8).all()

        sizes = result.buses.set_index("bus")[column].dropna()
        some = sample(sizes.iloc[::12].items())
        right = sum(holds(bus, p_mw) and not holds(bus, p_mw * 1.001) for bus, p_mw in some)
        print(
            f"hosting, {profile}: {seconds:.1f} s; {column} {sizes.min():.3g} to {sizes.max():.3g} "
            f"at {len(sizes)} buses; {right} of {len(some)} within 0.1 %"
        )


def main(parts):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    peers = {"batches": "p3s", "table": "power_grid_model"}
    grid = None
    for part in parts:
        if not installed(peers.get(part, "simbench"), part):
            continue
        if part in peers:
            batches() if part == "batches" else table()
            continue
        net, powers = grid = grid or simbench_grid()
        if part == "year":
            year(net, powers)
            memory(net)
        else:
            taps(net, powers) if part == "taps" else hosting(net)


if __name__ == "__main__":
    with threadpool_limits(1):
        usual = ["table"] if QUICK else ["year", "taps", "batches", "table", "hosting"]
        main(sys.argv[1:] or usual)
