"""Time and memory of each reader, at a usual size and at ten times that size."""

import gc
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from common import QUICK
from scipy.io import savemat

from rpd.io.matpower.format import MatpowerCase
from rpd.io.matpower.writer import case_text, matpower_text
from rpd.io.networks import read_network
from rpd.io.tables.table import read_table
from rpd.io.tables.times import read_times


def network_tables(buses):
    """A meshed network, with a generator on every tenth bus and a tap on every fifth branch."""
    rng = np.random.default_rng(0)
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (buses, 1))
    bus[:, 0], bus[:, 2:4] = np.arange(1, buses + 1), rng.uniform(0, 9, (buses, 2)).round(2)
    bus[::10, 1], bus[0, 1] = 2, 3
    gen = np.tile([0, 40, 0, 99, -99, 1.02, 100, 1, 99, 0], (len(bus[::10]), 1))
    gen[:, 0] = bus[::10, 0]
    ends = np.r_[2 : buses + 1, 2 : buses + 1 : 2]
    branch = np.tile([0, 0, 0, 0, 0, 90, 0, 0, 0, 0, 1.0], (len(ends), 1))
    branch[:, 0], branch[:, 1] = rng.integers(1, ends), ends
    branch[:, 2:5], branch[::5, 8] = rng.uniform(0.001, 0.05, (len(ends), 3)).round(5), 0.98
    return {"bus": bus, "gen": gen, "branch": branch}


def network_jobs(folder, buses):
    tables = network_tables(buses)
    case = MatpowerCase(name="case", base_mva=100, tables=tables)
    (folder / "case.m").write_text(case_text(case, []))
    savemat(folder / "case.mat", {"mpc": tables | {"baseMVA": 100}})
    net = read_network(folder / "case.m")
    pp.to_json(net, str(folder / "case.json"))
    for suffix in (".m", ".mat", ".json"):
        yield f"read {suffix}", lambda suffix=suffix: read_network(folder / f"case{suffix}")
    yield "write .m", lambda: matpower_text(net)


def table_jobs(folder, rows):
    frame = pd.DataFrame(np.random.default_rng(0).random((rows, 5)).round(4), columns=list("abcde"))
    frame["time"] = pd.date_range("2024-01-01", periods=rows, freq="h")
    frame.to_csv(folder / "table.csv", index=False)
    frame.to_excel(folder / "table.xlsx", index=False)

    def read(path):
        table = read_table(path, required=["time"], others="keep")
        return read_times(table, "time"), [table.numbers(column) for column in "abcde"]

    for suffix in (".csv", ".xlsx"):
        yield f"read {suffix}", lambda suffix=suffix: read(folder / f"table{suffix}")


def measure(job):
    """CPU seconds and peak megabytes, from separate runs because tracing is slow."""
    gc.collect()
    gc.freeze()  # or a sweep of all that pandapower imported lands on one job by chance
    start = time.process_time()
    job()
    seconds = time.process_time() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, peak


def main():
    print("| Job | Size | Seconds | MB | Ten times: seconds | MB | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        buses, rows = (50, 50) if QUICK else (2000, 876)
        for jobs, size, unit in ((network_jobs, buses, "buses"), (table_jobs, rows, "rows")):
            for _, job in jobs(Path(folder), 20):  # pays for the imports
                job()
            usual = {name: measure(job) for name, job in jobs(Path(folder), size)}
            for name, job in jobs(Path(folder), 10 * size):
                (seconds, mb), (more_seconds, more_mb) = usual[name], measure(job)
                print(
                    f"| {name} | {size:,} {unit} | {seconds:.2f} | {mb:.1f} | {more_seconds:.2f} "
                    f"| {more_mb:.1f} | {more_seconds / seconds:.1f} | {more_mb / mb:.1f} |"
                )


if __name__ == "__main__":
    main()
