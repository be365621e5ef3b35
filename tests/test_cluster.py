import json
import os
import socket
import subprocess
import sys
import time

import pytest

import rpd
from rpd.core import progress
from rpd.errors import InputError, RpdError
from rpd.optimize.problem import Problem
from rpd.optimize.search import minimize
from rpd.optimize.swarm import PSO
from rpd.parallel import Pool
from rpd.timeseries import timeline
from tests.timeseries.nets import regulated, table

pytest.importorskip("distributed")


class Cluster:
    """A real scheduler and workers, each a process on loopback."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def start(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=log))
        return self.processes[-1]

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", file)
        deadline = time.monotonic() + 60
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]

    def start_workers(self, count):
        from distributed import Client

        options = ["--no-nanny", "--nthreads", "1", "--local-directory", self.folder]
        workers = [self.start("worker", self.address, *options) for _ in range(count)]
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=60)
        return workers


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def test_a_cluster_from_its_start_to_its_end(cluster, monkeypatch):
    pool = Pool(cluster=cluster.address)
    with monkeypatch.context() as patch:
        patch.setattr("rpd.parallel.cluster._CONNECT", 1.0)
        with pytest.raises(InputError, match=r"has no workers.*dask worker"):
            pool.map(abs, [1, 2], stage="s")
    first, second = cluster.start_workers(2)

    problem = Problem(lambda x: (x**2).sum(axis=1), [-1, -1], [1, 1])

    def run(seed):
        time.sleep(0.03)
        return os.getpid(), minimize(problem, PSO(population=8, iterations=5), seed=seed).x.tolist()

    def kill_one(stage, done, total):
        if done == 10:
            first.kill()

    pool.map(run, range(4), stage="imports")
    with progress.listening(kill_one):
        found = pool.map(run, range(24), stage="s")
    assert [x for _, x in found] == [x for _, x in Pool(1).map(run, range(24), stage="s")]
    assert {pid for pid, _ in found} == {first.pid, second.pid}
    assert first.wait(10) != 0

    monkeypatch.setattr(timeline, "_BLOCK_VALUES", 1)
    here, there = (
        rpd.time_series(regulated(), table(48), regulate="taps", confirm=0, **where)
        for where in ({"jobs": 1}, {"cluster": cluster.address})
    )
    assert len(here.moves) and there.moves.equals(here.moves) and there.steps.equals(here.steps)

    def refuse(item):
        raise InputError("bus 7 is wrong.")

    with pytest.raises(InputError, match=r"^bus 7 is wrong\.$"):
        pool.map(refuse, [1], stage="s")

    def ctrl_c(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with progress.listening(ctrl_c):
        assert len(pool.map(run, range(24), stage="s", keep_partial=True)) == 3

    monkeypatch.setattr("rpd.parallel.cluster._PATIENCE", 0.5)
    with (
        progress.listening(lambda stage, done, total: done and second.kill()),
        pytest.raises(RpdError, match=r"every worker .* has gone"),
    ):
        pool.map(run, range(24), stage="s")


def test_a_scheduler_that_dies_is_a_clear_error(cluster):
    cluster.start_workers(1)
    with (
        progress.listening(lambda stage, done, total: done and cluster.scheduler.kill()),
        pytest.raises(RpdError, match="stopped answering"),
    ):
        Pool(cluster=cluster.address).map(time.sleep, [0.05] * 50, stage="s")


@pytest.mark.parametrize("listens", [False, True])
def test_an_address_without_a_scheduler_is_a_clear_error(monkeypatch, listens):
    monkeypatch.setattr("rpd.parallel.cluster._CONNECT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            Pool(cluster=f"tcp://127.0.0.1:{ours.getsockname()[1]}").map(abs, [1], stage="s")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "rpd.parallel.cluster", raising=False)
    with pytest.raises(InputError, match="'cluster' extra"):
        Pool(cluster="unused").map(abs, [1], stage="s")
