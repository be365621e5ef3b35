import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import loky
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from threadpoolctl import threadpool_info

import rpd
from rpd.core import progress
from rpd.errors import InputError, RpdError
from rpd.optimize.search import Solution
from rpd.parallel import Pool, checkpoint, local
from rpd.parallel.codec import decode, encode

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
forks = pytest.mark.skipif(sys.platform != "linux", reason="workers inherit the test's objects")


def draw(seed):
    rng = np.random.default_rng(seed)
    return float(np.linalg.eigvalsh(rng.random((40, 40))).sum() + rng.random())


def solution(seed, interrupted=False):
    x = np.random.default_rng(seed).random(3)
    return Solution(x, float(x.sum()), 0.0, 9, seed, np.array([[9, x.sum(), 0]]), interrupted)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@forks
@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("jobs", [None, 1, 2, 5])
def test_results_do_not_depend_on_the_workers(jobs, threads):
    pool = Pool(jobs)
    assert pool.map(draw, range(9), stage="s", threads=threads) == list(map(draw, range(9)))
    assert pool.map(draw, [], stage="s", threads=threads) == []
    assert not pool.interrupted


@forks
def test_processes_share_the_work_with_one_blas_thread_and_no_nested_pool():
    both = multiprocessing.get_context("fork").Barrier(2)

    def look(_):
        both.wait(60)
        inner = Pool(2).map(lambda _: os.getpid(), range(3), stage="inner")
        return os.getpid(), inner, {library["num_threads"] for library in threadpool_info()}

    seen = Pool(2).map(look, range(4), stage="s")
    assert len({pid for pid, _, _ in seen} - {os.getpid()}) == 2
    assert all(inner == [pid] * 3 and blas <= {1} for pid, inner, blas in seen)


@pytest.mark.parametrize(("count", "inner"), [(1, True), (3, False)])
def test_inner_progress_shows_for_a_single_item_only(count, inner):
    heard = []
    with progress.listening(lambda *report: heard.append(report)):
        Pool(1).map(lambda _: progress.report("inner"), range(count), stage="outer")
    assert (("inner", 0, None) in heard) == inner
    assert inner or heard[-1] == ("outer", 3, 3)


@pytest.mark.parametrize("fork", [True, False])
def test_a_script_needs_no_main_guard_and_its_function_travels_once(tmp_path, fork):
    script = f"""
        from dataclasses import dataclass
        from rpd.parallel import Pool, local
        if not {fork}:
            local._can_fork = lambda: False

        @dataclass
        class Mine:
            value: int

        class Big:
            sent = 0
            def __init__(self, step):
                self.step = step
            def __getstate__(self):
                Big.sent += 1
                return vars(self)
            def __call__(self, item):
                return Mine(self.step(item.value))

        print("start")
        offset = 10
        found = Pool(2).map(Big(lambda x: x + offset), [Mine(i) for i in range(6)], stage="s")
        print(found == [Mine(i + 10) for i in range(6)], Big.sent <= 1)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("start\nTrue True\n", "")


@forks
@pytest.mark.filterwarnings("ignore:Unrecognized options")
def test_highs_works_in_a_worker_after_its_threads_started_in_the_parent():
    from scipy.optimize import LinearConstraint, milp

    def knapsack(seed):
        weights = np.random.default_rng(seed).integers(10, 99, (3, 14))
        limits = LinearConstraint(weights, ub=300)
        whole = {"integrality": np.ones(14), "bounds": (0, 1)}
        return milp(-weights.sum(0), constraints=limits, options={"threads": 4}, **whole).fun

    found = []

    def both():
        found.append([knapsack(0), knapsack(1)])
        found.append(Pool(2).map(knapsack, range(2), stage="s"))

    thread = threading.Thread(target=both, daemon=True)
    thread.start()
    thread.join(60)
    assert len(found) == 2 and found[0] == found[1]


@forks
@pytest.mark.parametrize(("jobs", "threads"), [(1, False), (2, False), (2, True)])
def test_an_error_arrives_as_itself(jobs, threads):
    def work(item):
        if item == 2:
            raise InputError("bus 7 is wrong.")

    with pytest.raises(InputError, match=r"^bus 7 is wrong\.$"):
        Pool(jobs).map(work, range(5), stage="s", threads=threads)


@forks
def test_what_cannot_come_back_is_an_error():
    with pytest.raises(RpdError, match=r"A worker failed with TypeError.*lock"):
        Pool(2).map(lambda _: threading.Lock(), range(2), stage="s")


@forks
def test_a_dead_worker_is_a_clear_error():
    def work(item):
        if item == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(RpdError, match=r"ended by signal 9.*--jobs"):
        Pool(2).map(work, range(8), stage="s")


@pytest.mark.parametrize(
    "options", [{"jobs": 0}, {"jobs": 1.5}, {"jobs": 10**6}, {"cluster": ""}, {"resume": True}]
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}: "):
        Pool(**options)


def test_an_interrupted_item_is_the_last_and_is_not_saved(tmp_path):
    pool = Pool(1, checkpoint=tmp_path)
    found = pool.map(lambda s: solution(s, s == 2), range(5), stage="s", keep_partial=True)
    assert [run.seed for run in found] == [0, 1, 2] and pool.interrupted

    ran = []
    again = Pool(1, checkpoint=tmp_path, resume=True)
    found = again.map(lambda s: ran.append(s) or solution(s), range(5), stage="s")
    assert ran == [2, 3, 4]
    assert encode(found) == encode([solution(seed) for seed in range(5)])


@pytest.mark.parametrize(("at", "keep_partial"), [(0, True), (2, False)])
def test_ctrl_c_is_raised_when_nothing_is_kept(at, keep_partial):
    def work(item):
        if item == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Pool(1).map(work, range(4), stage="s", keep_partial=keep_partial)


@posix
@pytest.mark.parametrize(
    ("jobs", "fork", "send"),
    [(1, True, "killpg"), (2, True, "killpg"), (2, True, "kill"), (2, False, "killpg")],
)
def test_ctrl_c_keeps_finished_items_and_what_running_ones_hand_back(tmp_path, jobs, fork, send):
    script = f"""
        import pathlib, signal, time
        from rpd.parallel import Pool, local
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if not {fork}:
            local._can_fork = lambda: False

        def work(item):
            try:
                if item >= 2:
                    pathlib.Path(f"{{item}}.began").touch()
                    time.sleep(60)
            except KeyboardInterrupt:
                time.sleep(0.3)  # long enough for a second signal to do harm
                return -item
            return item

        pool = Pool({jobs}, checkpoint="runs")
        print(pool.map(work, range(9), stage="s", keep_partial=True), pool.interrupted)
    """
    process = subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        wait_until(lambda: len(list(tmp_path.glob("*.began"))) == jobs)
        getattr(os, send)(process.pid, signal.SIGINT)
        assert process.communicate(timeout=30)[0] == f"{[0, 1, -2, -3][: 2 + jobs]} True\n"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert len(list(tmp_path.glob("runs/*.item.*"))) == 2


@forks
def test_a_worker_that_ignores_ctrl_c_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr("rpd.parallel.pool._GRACE", 0.2)

    def work(item):
        while item:
            with suppress(KeyboardInterrupt):
                time.sleep(60)
        return solution(item, interrupted=True)

    assert len(Pool(2).map(work, range(2), stage="s", keep_partial=True)) == 1


@forks
def test_each_call_resumes_its_own_items(tmp_path):
    def study(pool, work):
        calls = [("a", 1), ("a", 2), ("b", 3)]
        return [pool.map(lambda i, k=k: work(i * k), range(3), stage=name) for name, k in calls]

    first = study(Pool(2, checkpoint=tmp_path), draw)
    assert study(Pool(2, checkpoint=tmp_path, resume=True), pytest.fail) == first
    assert study(Pool(1, checkpoint=tmp_path), abs)[2] == [0, 3, 6]


def test_resuming_names_what_changed(tmp_path):
    case = tmp_path / "case.m"
    case.write_text("one")

    def run(resume, **changes):
        inputs = {"case": str(case), "seed": 1, "limits": (0.9, np.nan)} | changes
        return Pool(1, None, tmp_path / "runs", resume, inputs).map(abs, [-1, -2], stage="s")

    assert run(False) == run(True) == [1, 2]
    with pytest.raises(InputError, match="seed was 1 and is now 2"):
        run(True, seed=2)
    case.write_text("two")
    with pytest.raises(InputError, match="the contents of case changed"):
        run(True)


def test_resuming_notices_a_changed_network(tmp_path):
    from rpd import load_case

    def run(case, resume):
        return Pool(1, None, tmp_path, resume, {"network": case}).map(abs, [-1], stage="s")

    case = load_case("ieee14")
    assert run(case, False) == run(load_case("ieee14"), True)
    case.net.load.loc[0, "p_mw"] += 1e-12
    with pytest.raises(InputError, match="network changed"):
        run(case, True)


def test_damaged_items_and_other_items_are_computed_again(tmp_path):
    Pool(1, checkpoint=tmp_path).map(lambda x: x * 100, [1, 2, 3, 4], stage="s")
    first, second, *_ = sorted(tmp_path.glob("*.item.*"))
    first.write_text(first.read_text().replace("\n100", "\n101"))
    second.write_bytes(b"\x80")
    again = Pool(1, checkpoint=tmp_path, resume=True).map(lambda x: -x, [1, 2, 3, 5], stage="s")
    assert again == [-1, -2, 300, -5]


def test_removing_a_checkpoint_spares_other_files(tmp_path):
    (tmp_path / "mine.json").write_text("{}")
    Pool(1, checkpoint=tmp_path).map(abs, [1, 2], stage="../s")
    checkpoint.remove(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.json"]


def test_a_result_that_cannot_be_saved_is_still_returned(tmp_path):
    with pytest.warns(UserWarning, match="not saved"):
        assert Pool(1, checkpoint=tmp_path).map(lambda _: abs, [1], stage="s") == [abs]


def through_json(value):
    return decode(json.loads(json.dumps(encode(value))))


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda inner: (
            st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner)
        ),
        max_leaves=8,
    )
)
def test_plain_values_come_back_exactly(value):
    assert repr(through_json(value)) == repr(value)


@given(
    arrays(st.sampled_from(["f8", "f4", "c16", "i2", "?"]), array_shapes(min_dims=0, min_side=0))
)
def test_arrays_come_back_bit_for_bit(array):
    back = through_json(array.T)
    assert (back.dtype, back.shape) == (array.dtype, array.T.shape)
    assert back.tobytes() == array.T.tobytes()


@dataclass(frozen=True)
class Guarded:
    value: object

    def __post_init__(self):
        assert self.value != "stored", "reading must call nothing"


def test_records_come_back():
    value = Guarded((3, np.float64(0.1), {"a": [1j]}))
    assert repr(through_json(value)) == repr(value)


@pytest.mark.parametrize("name", [["rpd.elsewhere", "Solution"], ["rpd.elsewhere", "Former"]])
def test_a_record_comes_back_after_its_class_has_moved_or_changed_its_name(name):
    tag, _, items = encode(solution(1))
    assert encode(decode([tag, name, items])) == encode(solution(1))
    with pytest.raises(ValueError, match="not a known class"):
        decode([tag, name, items | {"other": 1}])


def test_stored_data_imports_and_calls_nothing():
    assert decode(["dataclass", [__name__, "Guarded"], {"value": "stored"}]).value == "stored"
    for data in (
        ["dataclass", ["this", "s"], {}],
        ["dataclass", ["builtins", "print"], {}],
        ["array", [1], "O", "AAAAAAAAAAA="],
    ):
        with pytest.raises((KeyError, ValueError)):
            decode(data)
    assert "this" not in sys.modules


@forks
def test_more_jobs_than_windows_can_wait_for(monkeypatch):
    def wait(handles, real=loky.process_executor.wait):
        if len(handles) > 63:
            raise ValueError(f"need at most 63 handles, got a sequence of length {len(handles)}")
        return real(handles)

    monkeypatch.setattr(loky.process_executor, "wait", wait)
    monkeypatch.setattr(local, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    monkeypatch.setattr(local, "_can_fork", lambda: True)
    assert Pool(70).map(abs, range(80), stage="s") == list(range(80))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
@pytest.mark.parametrize("fork", [True, False])
def test_workers_end_with_a_parent_that_is_killed(tmp_path, fork):
    script = f"""
        import os, pathlib, time
        from rpd.parallel import Pool, local
        if not {fork}:
            local._can_fork = lambda: False

        def work(item):
            pathlib.Path(f"{{os.getpid()}}.pid").touch()
            time.sleep(100)

        Pool(2).map(work, range(2), stage="s")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as process:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        finally:
            process.kill()
        wait_until(lambda: all(has_ended(int(path.stem)) for path in tmp_path.glob("*.pid")))


@forks
def test_no_worker_is_left_when_one_cannot_be_started(monkeypatch):
    pids, fork = [], os.fork

    def fork_once():
        if pids:
            raise BlockingIOError("no more processes")
        pids.append(fork())
        return pids[0]

    monkeypatch.setattr(os, "fork", fork_once)
    with pytest.raises(RpdError, match=r"cannot be started.*--jobs"):
        Pool(2).map(abs, range(2), stage="s")
    assert has_ended(pids[0])


def test_an_error_ends_fresh_workers_while_large_items_wait(monkeypatch):
    monkeypatch.setattr(local, "_can_fork", lambda: False)
    with pytest.raises(TypeError, match="bad operand"):
        Pool(2).map(abs, [bytes(2**20)] * 8, stage="s")


@forks
def test_workers_start_where_standard_error_is_no_file():
    script = """
        import io, sys
        from rpd.parallel import Pool
        sys.stderr = io.StringIO()
        print(Pool(2).map(abs, [-1, -2], stage="s"))
    """
    assert b"[1, 2]" in subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)])


@forks
def test_a_system_without_semaphores_runs_the_items_itself(monkeypatch):
    def refuse(*_):
        raise OSError("Function not implemented")

    monkeypatch.setattr("_multiprocessing.SemLock", refuse)
    assert Pool(2).map(lambda _: os.getpid(), range(2), stage="s") == [os.getpid()] * 2


def test_a_worker_of_another_pool_runs_the_items_itself():
    def nested():
        return set(Pool(2).map(lambda _: os.getpid(), range(2), stage="s")) == {os.getpid()}

    with loky.ProcessPoolExecutor(1) as executor:
        assert executor.submit(nested).result()


def test_a_checkpoint_of_the_first_release_resumes(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "stored/checkpoints/econ", tmp_path, dirs_exist_ok=True)
    study = partial(rpd.economic_dispatch, "valve3", 850, method="pso", runs=3, iterations=5)
    cost = study(jobs=1).cost
    monkeypatch.setattr(checkpoint, "__version__", "0.1.0")
    monkeypatch.setattr("rpd.parallel.pool.attempt", lambda *_: pytest.fail("computed again"))
    assert study(jobs=1, checkpoint=tmp_path, resume=True).cost == pytest.approx(cost)


@pytest.mark.parametrize("method", ["qpso", "dqpso"])
def test_runs_of_a_method_that_has_changed_since_are_refused(method, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "stored/checkpoints/econ", tmp_path, dirs_exist_ok=True)
    inputs = tmp_path / "inputs.checkpoint.json"
    inputs.write_text(inputs.read_text().replace('"pso"', f'"{method}"'))
    monkeypatch.setattr(checkpoint, "__version__", "0.1.0")
    options = {"runs": 3, "iterations": 5, "checkpoint": tmp_path, "resume": True}
    with pytest.raises(rpd.InputError, match="other inputs: algorithm changed"):
        rpd.economic_dispatch("valve3", 850, method=method, **options)


def test_a_cases_notes_do_not_hinder_resuming_but_its_limits_do(tmp_path):
    case = rpd.load_case("ieee14")
    Pool(1, None, tmp_path, False, {"network": case}).map(abs, [-1], stage="s")
    resumed = Pool(1, None, tmp_path, True, {"network": case.noting("A new remark.")})
    assert resumed.map(pytest.fail, [-1], stage="s") == [1]
    with pytest.raises(rpd.InputError, match="network changed"):
        Pool(1, None, tmp_path, True, {"network": case.ignoring("ratings")})
    with pytest.raises(rpd.InputError, match="network changed"):
        Pool(1, None, tmp_path, True, {"network": case.regulating("taps")})
