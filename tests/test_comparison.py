import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rpd
from rpd.optimize import PSO, QPSO
from rpd.optimize.methods import METHODS

SMALL = {"evaluations": 200, "runs": 4, "jobs": 1}
FLAGS = ["--evaluations", 200, "--runs", 2, "--jobs", 1]
SCRIPT = """\
from dataclasses import dataclass

@dataclass
class Mine:
    size: int = 7

    def run(self, search, rng):
        for _ in search.iterate(10):
            x = search.problem.sample(rng, self.size)
            {step}
"""


class Blind:
    def run(self, search, rng):
        for _ in search.iterate(10):
            search.evaluate(search.problem.sample(rng, 7))


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(step="search.evaluate(x)", text=SCRIPT):
        Path("mine.py").write_text(text.replace("{step}", step))
        return "mine.py:Mine"

    return write


def best_settings(result, method):
    return result.settings[result.settings.method == method].drop(columns="method")


def test_economic_budgets_are_exact_and_figures_can_be_verified():
    methods = [*METHODS, Blind(), "exact"]
    result = rpd.compare_methods("gaing6", methods=methods, evaluations=333, runs=3, jobs=1)
    assert result.runs.evaluations.dropna().tolist() == [333] * 30
    assert result.lower_bound == pytest.approx(15449.8995, abs=1e-3)
    assert result.methods.reference.tolist() == [False] * 10 + [True]
    assert len(result.pairs) == 45
    assert "too few runs" in result.notes[0]
    for row in result.methods.itertuples():
        check = rpd.verify("gaing6", best_settings(result, row.method))
        assert check.feasible
        assert check.cost == pytest.approx(row.best, rel=1e-12)
        assert row.best_gap_percent == pytest.approx(100 * (1 - result.lower_bound / row.best))
    own = result.runs.objective[result.runs.method == "Blind"]
    figures = result.methods.set_index("method").loc["Blind", ["mean", "worst", "deviation"]]
    assert figures.tolist() == pytest.approx([own.mean(), own.max(), own.std()])


def test_reactive_figures_are_pandapowers():
    methods = ["qpso", Blind(), "nlp"]
    result = rpd.compare_methods("ieee14-orpd", methods=methods, evaluations=1500, runs=4, jobs=1)
    assert result.methods.method.tolist() == ["qpso", "Blind", "nlp"]
    assert "better than Blind at the 5 % level" in result.summary()
    assert 12.25 < result.lower_bound <= result.methods.best.min() < 12.2644
    for row in result.methods.itertuples():
        check = rpd.verify("ieee14-orpd", best_settings(result, row.method))
        assert check.feasible
        assert check.loss_mw == pytest.approx(row.best, abs=1e-6)


def test_no_feasible_run_says_so(cli, tmp_path):
    flags = ["--evaluations", 2, "--runs", 2, "--jobs", 1, "--no-bound", "--out", tmp_path]
    done = cli("compare", "ieee57-orpd", "--method", "pso,ema", *flags)
    assert (done.status, done.out[:12]) == (3, "NOT FEASIBLE")
    assert rpd.load_result(tmp_path).methods.best.isna().all()


def test_saved_files_and_labels_that_stay_text(tmp_path):
    label = r"=a_b & 5% {\x}"
    result = rpd.compare_methods("valve3", methods={label: PSO(), "[1]": "qpso"}, **SMALL)
    result.save(tmp_path)
    text = (tmp_path / "methods.tex").read_text()
    assert text == result.to_latex() == rpd.load_result(tmp_path).to_latex()
    assert r"=a\_b \& 5\% \{\textbackslash{}x\} & 82" in text
    assert "\n{[}1{]} & 82" in text
    assert f"'{label}" in pd.read_csv(tmp_path / "methods.csv").method.tolist()
    rpd.economic_dispatch("valve3").save(tmp_path, force=True)
    assert not (tmp_path / "methods.tex").exists()


def test_printed_tables_stand_alone(cli):
    command = ["compare", "valve3", "--method", "pso", "--method", "exact", *FLAGS]
    table = pd.read_csv(io.StringIO(cli(*command, "--csv").out))
    assert table.best.tolist() == pytest.approx(
        [r["best"] for r in cli(*command, "--json").json["methods"]]
    )
    lines = cli(*command, "--latex").out.splitlines()
    assert (lines[0], lines[-1]) == (r"\begin{table}", r"\end{table}")
    assert "exact (reference)" in cli(*command).out
    assert cli(*command, "--csv", "--json").status == 2


def test_a_class_in_a_file_runs_in_workers_without_pandapower(script):
    code = f"""if True:
        import sys, rpd
        result = rpd.compare_methods("valve3", methods=[{script()!r}], evaluations=200, jobs=2)
        print(result.runs.objective.tolist(), "pandapower" in sys.modules)"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    inline = rpd.compare_methods("valve3", methods=Blind(), evaluations=200, jobs=1)
    assert printed.stdout.strip() == f"{inline.runs.objective.tolist()} False", printed.stderr


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("1 / 0", "mine.py, line 10, in run (seed 0): ZeroDivisionError"),
        ("search.evaluate(x[0])", "line 10, in run (seed 0): ValueError: candidates have shape"),
        ("search.evaluate(x * float('nan'))", "line 10, in run (seed 0): ValueError: a candidate"),
        ("search.evaluate(x); search.best_x += 1", "line 10, in run (seed 0): ValueError"),
        ("raise SystemExit", "line 10, in run (seed 0): SystemExit"),
        ("search.evaluate(x", "mine.py, line 10: SyntaxError"),
        ("pass\nimport absent_module", "mine.py, line 11, in <module>: ModuleNotFoundError"),
        ("pass\n    other: int = 1\ndel Mine", "has no class 'Mine'"),
        ("pass\n    def __init__(self, size): pass", "Give each argument a default"),
        ("pass\n    def run(self): pass", "Define run(self, search, rng)"),
        ("return", "evaluated nothing"),
        ("search.problem.score(x); search.evaluate(x)", "outside its budget"),
    ],
)
def test_a_fault_in_a_file_names_its_place(cli, script, step, message):
    done = cli("compare", "valve3", "--method", script(step), *FLAGS)
    assert done.status == 2
    assert message in done.err


SIZED = """class Sized:
    def __init__(self, size=1, *, note=None):
        self.size = size

    def run(self, search, rng):
        search.evaluate(search.problem.sample(rng, self.size))
"""


def test_a_class_in_a_file_takes_literal_arguments(cli, tmp_path):
    (tmp_path / "my.py").write_text(SIZED)
    calls = ["Sized", "Sized(7)", "Sized( size = 10, note=['a.py:b', (-1.5, None)])"]
    methods = [f"--method={tmp_path / 'my.py'}:{call}" for call in calls]
    runs = cli("compare", "valve3", *methods, *FLAGS, "--json").json["runs"]
    assert {run["method"]: run["evaluations"] for run in runs} == {
        "Sized": 1,
        "Sized(7)": 7,
        "Sized(size=10, note=['a.py:b', (-1.5, None)])": 10,
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("Sized(size=len('ab'))", "len('ab') is not a plain value"),
        ("Sized(note=fast)", "fast is not a plain value"),
        ("Sized(*[1])", "is not a plain value"),
        ("Sized(**{'size': 1})", "as name=value"),
        ("Sized(size=1, size=2)", "each argument once"),
        ("Sized(size=10", "names no class"),
        ("Sized().run()", "names no class"),
        ("Sized(wolves=3)", "unexpected keyword argument 'wolves'"),
    ],
)
def test_only_literal_arguments_are_taken(cli, tmp_path, call, message):
    (tmp_path / "my.py").write_text(SIZED)
    done = cli("compare", "valve3", "--method", f"{tmp_path / 'my.py'}:{call}", *FLAGS)
    assert done.status == 2
    assert message in done.err


def test_a_fault_in_an_object_keeps_its_cause():
    class Faulty(QPSO):
        def step(self, swarm, done, rng):
            raise KeyError("lost")

    with pytest.raises(rpd.InputError, match=r"test_comparison.py, line \d+, in step") as caught:
        rpd.compare_methods("valve3", methods=[Faulty()], **SMALL)
    assert isinstance(caught.value.__cause__, KeyError)


def test_runs_share_no_state_and_an_early_stop_is_noted():
    class Once:
        calls = 0

        def run(self, search, rng):
            self.calls += 1
            search.evaluate(search.problem.sample(rng, 5 * self.calls))

    result = rpd.compare_methods("valve3", methods=[Once()], **SMALL)
    assert result.runs.evaluations.tolist() == [5] * 4
    assert "as few as 5 of 200" in result.notes[0]


def test_an_interrupted_comparison_is_fair_and_resumes(script, tmp_path):
    class Pressed(Blind):
        log, at = [], 3

        def run(self, search, rng):
            self.log.append(1)
            if len(self.log) == self.at:
                search.evaluate(search.problem.sample(rng, 1))
                raise KeyboardInterrupt
            super().run(search, rng)

    units = pd.read_csv(Path(rpd.__file__).parents[1] / "networks/economic/valve3.csv")
    units.to_csv("units.csv", index=False)
    options = {"methods": [script(), Pressed()], "demand": 850, "checkpoint": tmp_path / "runs"}
    part = rpd.compare_methods("units.csv", **options, **SMALL)
    assert part.runs.seed.tolist() == [0, 0, 1, 1]
    assert "interrupted" in part.notes[0] and part.stop_reason == "interrupt"

    whole = rpd.compare_methods("units.csv", resume=True, **options, **SMALL)
    assert len(Pressed.log) == 5
    fresh = rpd.compare_methods("valve3", methods=[Blind()], **SMALL)
    assert np.array_equal(whole.runs.objective, np.repeat(fresh.runs.objective, 2))

    script("search.evaluate(x[:3])")
    with pytest.raises(rpd.InputError, match="the optimiser Mine"):
        rpd.compare_methods("units.csv", resume=True, **options, **SMALL)
    script()
    units.assign(c1=units.c1 + 1).to_csv("units.csv", index=False)
    with pytest.raises(rpd.InputError, match="data changed"):
        rpd.compare_methods("units.csv", resume=True, **options, **SMALL)


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("valve3", {"methods": ["qspo"]}, "Did you mean"),
        ("valve3", {"methods": ["pso", "hybrid"]}, "'hybrid' is not known"),
        ("valve3", {"methods": ["pso", "pso"]}, "two are called 'pso'"),
        ("valve3", {"methods": ["exact"]}, "nothing to compare"),
        ("valve3", {"methods": []}, "nothing to compare"),
        ("valve3", {"methods": [PSO]}, "an object with a method"),
        ("valve3", {"methods": ["absent.py:X"]}, "cannot be read"),
        ("valve3", {"methods": ["mine.py"]}, "FILE.py:CLASS"),
        ("valve3", {"evaluations": 0}, "evaluations"),
        ("valve3", {"demand": 1e6}, "outside what"),
        ("ieee14", {"demand": 100}, "economic systems only"),
    ],
)
def test_bad_input(case, options, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.compare_methods(case, **options)
