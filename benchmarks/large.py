"""The default dispatch of real-size grids, on one thread. It takes about 45 minutes.

Name parts (speed, largest, secure, bound) and cases on the command line to run only those. Each
study runs in a process of its own, so that the peak memory is its own. `speed` also runs the first
release, which it takes from the git history.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import QUICK, matpower_data

DATA = matpower_data()
ROOT = Path(__file__).resolve().parents[1]
RELEASE = "93878f8"
SET_UPS = {f"ieee{size}-orpd": {} for size in (14, 30, 57, 118)}
GRIDS = {name: {} for name in ("case1888rte", "case2736sp", "case2869pegase", "case3375wp")}
GRIDS["case9241pegase"] = {"ignore": "ratings"}


def measure(name, options):
    """In the child process, with whichever rpd it has been given."""
    import rpd

    rpd.reactive_dispatch("ieee14", method="nlp", jobs=1)  # imports, and compiles the kernels
    case = DATA / f"{name}.m" if name.startswith("case") else name
    relaxation, times = options.pop("relaxation", False), []
    for _ in range(3 if name in SET_UPS else 1):
        begin = time.process_time()
        result = rpd.reactive_dispatch(case, jobs=1, **options)
        times.append(time.process_time() - begin)
    figures = {key: value for key, value in result.to_dict().items() if not isinstance(value, list)}
    figures |= {"s": min(times), "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
    figures["violations"] = len(result.violations)
    if relaxation:
        figures["relaxation_s"] = relaxation_seconds(
            rpd.load_case(case).ignoring(options.get("ignore"))
        )
    print(json.dumps(figures))


def relaxation_seconds(case):
    from rpd.core.clock import Clock
    from rpd.flow.evaluator import compile_case
    from rpd.reactive.nlp.solver import Nlp
    from rpd.reactive.problem import DispatchProblem

    problem = DispatchProblem.of(compile_case(case))
    begin = time.process_time()
    assert Nlp(problem, problem.nearest(problem.present), Clock()).relaxed is not None
    return time.process_time() - begin


def run(name, options, package=ROOT):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": str(package)}
    command = [sys.executable, __file__, "--measure", name, json.dumps(options)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def table(header, cases, row):
    named = [word for word in sys.argv[1:] if word not in PARTS]
    print(f"\n| Case | {header} |\n" + "|---" * (header.count("|") + 2) + "|")
    if QUICK:  # a small case, with the first row's options
        cases = {"case14": next(iter(cases.values()))}
    for name, options in cases.items():
        if name in named or not named:
            print(f"| {name} | {row(name, options)} |", flush=True)


def speed():
    command = ["git", "archive", RELEASE, "rpd", "networks"]
    try:
        archive = subprocess.check_output(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        print(f"Left out the first release: it needs git, and a clone with commit {RELEASE}.")
        return
    with tempfile.TemporaryDirectory() as release:
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)

        def row(name, options):
            old, new = run(name, options, release), run(name, options | {"relaxation": True})
            assert old["feasible"] and new["feasible"]
            return (
                f"{old['loss_mw']:.8g} | {new['loss_mw']:.8g} | {old['s']:.1f} | {new['s']:.1f} "
                f"| {old['s'] / new['s']:.1f} | {new['s'] / new['relaxation_s']:.1f}"
            )

        header = "Release, MW | Now, MW | Release, s | Now, s | Ratio | Relaxations"
        table(header, SET_UPS | GRIDS, row)


def largest():
    def row(name, options):
        r = run(name, options)
        losses = f"{r['base_loss_mw']:.2f} | {r['loss_mw']:.2f}"
        return f"{losses} | {r['violations']} | {r['s']:.0f} | {r['gb']:.1f}"

    cases = {"case_ACTIVSg10k": {}, "case_ACTIVSg25k": {}}
    table("Base, MW | Loss, MW | Violations | s | Peak, GB", cases, row)


def secure():
    def row(name, options):
        r = run(name, options)
        counts = f"{r['base_violated_outages']} | {r['violated_outages']}"
        return f"{r['base_loss_mw']:.2f} | {r['loss_mw']:.2f} | {counts} | {r['s']:.0f}"

    cases = {"ieee118-orpd": {"secure": True}, "case_ACTIVSg2000": {"secure": True}}
    table("Base, MW | Loss, MW | Violated outages before | After | s", cases, row)


def bound():
    def row(name, options):
        r = run(name, options | {"bound": True})
        return f"{r['lower_bound_mw']:.2f} | {r['gap_percent']:.2f} | {r['s']:.0f} | {r['gb']:.1f}"

    table("Lower bound, MW | Gap, % | With the dispatch, s | Peak, GB", GRIDS, row)


PARTS = {part.__name__: part for part in (speed, largest, secure, bound)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], json.loads(sys.argv[3]))
    else:
        for word in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
            PARTS[word]()
