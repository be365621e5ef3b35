"""Each script in studies/, in its quick mode."""

import runpy
from pathlib import Path

import pytest

STUDIES = Path(__file__).parents[1] / "studies"


class Printed(dict):
    """The tables that a study prints, as columns of text, by title."""

    def __init__(self, text):
        for block in text.split("### ")[1:]:
            title, *lines = block.splitlines()
            header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
            self[title] = dict(zip(header, zip(*rows, strict=True), strict=True))

    def texts(self, title, column):
        (table,) = (table for name, table in self.items() if name.startswith(title))
        return list(table[column])

    def numbers(self, title, column):
        return [float(text or "nan") for text in self.texts(title, column)]


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.syspath_prepend(STUDIES)
        runpy.run_path(str(STUDIES / f"{name}.py"))["main"](tmp_path, True)
        return Printed(capsys.readouterr().out)

    return run


def assert_runs_respect_the_bound(printed, optima):
    assert printed.numbers("Cost", "Optimum") == pytest.approx(optima, rel=1e-6)
    columns = [
        printed.numbers("Cost", name) for name in ("Lower bound", "Our best run", "Our mean")
    ]
    for bound, best, mean in zip(*columns, strict=True):
        assert bound <= best <= mean < 1.2 * bound


def test_every_study_has_a_test():
    names = {path.stem for path in STUDIES.glob("*.py")} - {"common", "economic_common"}
    assert {f"test_{name}" for name in names} <= set(globals())


def test_jiao(study, tmp_path):
    printed = study("jiao")
    (bound,), (least,) = (printed.numbers("The least", name) for name in ("Lower bound", "Hybrid"))
    assert bound <= least <= 12.2646
    assert all(bound < loss < 12.5 for loss in printed.numbers("Loss in MW (T", "Our best"))
    assert all(bound < loss < 12.5 for loss in printed.numbers("Mirroring", "Mirrored"))
    means, reached = printed.numbers("Iterations", "mean"), printed.texts("Iterations", "Reached")
    assert reached == ["yes" if mean <= 12.2662 else "no" for mean in means]
    assert "yes" not in reached[:-1]
    assert printed.texts("Siting", "Our buses") == ["14, 13, 10"]
    assert printed.numbers("Mean voltage", "PV") < printed.numbers("Mean voltage", "PQ")
    assert printed.numbers("Loss in MW with DG", "Saving, %") == pytest.approx([24.3], abs=0.5)
    assert (tmp_path / "ieee14-orpd-convergence.png").read_bytes().startswith(b"\x89PNG")


def test_lenin(study):
    printed = study("lenin")
    # Table 1's settings, as PYPOWER solves them.
    assert printed.numbers("Loss in MW", "Loss here")[0] == 5.4294
    columns = ["Intact", "28-27", "4-12", "1-3", "2-4"]
    eigenvalues = [printed.numbers("The smallest", column)[1] for column in columns]
    assert eigenvalues == [0.4937, 0.1795, 0.4831, 0.4901, 0.4896]
    assert printed.texts("Loss in MW", "Limits broken")[2:] == ["0", "0"]
    assert 4.4002 < printed.numbers("The least", "Lower bound")[0] <= 4.8424


def test_zhang(study):
    printed = study("zhang")
    assert_runs_respect_the_bound(printed, [17963.8292] * 3 + [121412.5355] * 3)
    assert printed.numbers("The printed", "Generation (MW)") == [1799.96, 10500.40]
    assert printed.numbers("The printed", "Its cost here") == pytest.approx(
        [17965, 121570], abs=0.5
    )


def test_chiang_multifuel(study):
    printed = study("chiang_multifuel")
    assert_runs_respect_the_bound(printed, [623.80915] * 2)
    assert printed.numbers("The printed", "Its cost here")[-1] == pytest.approx(623.814, abs=5e-5)


def test_chiang_valve(study):
    printed = study("chiang_valve")
    assert_runs_respect_the_bound(printed, [526.23876, 623.82656])
    names, costs = (
        printed.texts("The printed", "Dispatch"),
        printed.numbers("The printed", "Its cost here"),
    )
    assert costs[names.index("QPSO-MU")] == pytest.approx(624.247, abs=1e-3)
    assert costs[names.index("QPSO-MU, without the valve term")] == 623.80932


def test_contingency(study):
    printed = study("contingency")
    assert printed.texts("The worst", "status").count("islanded") == 3
    helped, before = (
        printed.numbers("With the remedy", f"min_vm_pu{end}") for end in ("", "_against")
    )
    assert len(helped) == 6
    assert all(a > b for a, b in zip(helped, before, strict=True))


def test_dg_siting(study):
    printed = study("dg_siting")
    assert printed.texts("More units", "Buses")[1] == "13, 30"
    one, two = printed.numbers("More units", "Loss, kW")
    assert printed.numbers("Other choices", "Loss, kW")[0] < two < one < 202.7
    assert min(printed.numbers("More units", "Lowest voltage, pu")) >= 0.95


def test_reactive_support(study):
    tables = study("reactive_support")
    assert set(tables.numbers("The banks", "bus")) <= set(tables.numbers("The weak area", "bus"))
    before, after = tables.numbers("The margin", "lowest voltage, worst outage")
    assert before < 0.94 <= after
    before, after = tables.numbers("The margin", "load factor, worst outage")
    assert before < after
