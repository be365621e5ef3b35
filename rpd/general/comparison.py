"""Several optimisers on one reactive or economic dispatch, at equal budgets of evaluations."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.clock import Clock, StopReason
from rpd.core.options import SearchOptions
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict
from rpd.economic.catalogue import is_economic
from rpd.economic.options import ModelOptions
from rpd.errors import check_count, counted, listed
from rpd.general.methods_table import methods_table
from rpd.io.latex import latex_table
from rpd.io.tables.table import TableSource
from rpd.optimize.method_specs import MethodsLike, MethodSpec, choose_methods
from rpd.optimize.problem import Problem
from rpd.optimize.ranks import LEVEL, can_differ, pairwise_tests, rank_runs
from rpd.optimize.runs import convergence, spread
from rpd.optimize.search import Solution
from rpd.parallel import Pool

MAX_EVALUATIONS = 10**9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MethodComparison(Result):
    kind: ClassVar[str] = "compare"

    objective: str
    """What every figure is: "loss_mw" or "cost"."""
    evaluations: int
    lower_bound: float | None
    methods: pd.DataFrame
    """Best mean rank first, and references last. Statistics are over the feasible runs."""
    pairs: pd.DataFrame
    """The rank test of each pair of methods."""
    runs: pd.DataFrame
    settings: pd.DataFrame
    """Each method's best run, as rows that `verify` takes."""
    convergence: pd.DataFrame

    @property
    def solved(self) -> bool:
        return bool(self.runs["feasible"].any())

    @property
    def case_name(self) -> str:
        case = self.inputs.get("case")
        return case if isinstance(case, str) else "the units"

    def verdict(self) -> Verdict:
        return Verdict(holds=None if self.solved else False, headline=self._headline())

    def _headline(self) -> str:
        ranked = self.methods[~self.methods["reference"]]
        first, others = ranked.iloc[0], list(ranked["method"][1:])
        name, count = first["method"], int(first["runs"])
        effort = f"{counted(count, 'run')} of {self.evaluations:,} evaluations"
        if not ranked["feasible_percent"].any():
            return f"NOT FEASIBLE: in {effort}, no optimiser kept the limits of {self.case_name}."
        unit = " MW" if self.objective == "loss_mw" else ""
        value = f"{first['best']:.8g}{unit}"
        text = f"On {self.case_name}, in {effort}, {name} "
        if others:
            text += "ranks first and "
        text += "found no feasible point." if pd.isna(first["best"]) else f"reaches {value}."
        won = self.pairs[(self.pairs["method"] == name) & self.pairs["significant"]]
        if beaten := [other for other in others if other in set(won["against"])]:
            text += f" It is better than {listed(beaten)} at the {100 * LEVEL:g} % level."
        if close := [other for other in others if other not in beaten]:
            text += f" These runs do not show it to be better than {listed(close)}."
        return text

    def to_latex(self) -> str:
        """The table of methods as a LaTeX table that needs no package."""
        table = methods_table(self.objective, self.methods, self.pairs)
        effort = f"{self.methods['runs'].iloc[0]} runs of {self.evaluations:,} evaluations"
        return latex_table(replace(table, title=f"{table.title} on {self.case_name}, {effort}"))


class Benchmark(Protocol):
    """A problem, and the authority on its answers. Settings are what a user would apply."""

    objective: str
    method_names: Sequence[str]
    inputs: dict[str, Any]
    identity: Any
    """Changes with the case's data."""
    notes: Sequence[str]

    def problem(self) -> Problem: ...
    def decode(self, x: Floats) -> Floats: ...
    def verify(self, settings: Floats) -> tuple[float, bool]: ...
    def solve_by(self, method: str, seed: int) -> Floats: ...
    def bound(self, best: float | None) -> tuple[float | None, str]: ...
    def table(self, settings: Floats) -> pd.DataFrame: ...


@dataclass(frozen=True)
class _MethodRun:
    method: str
    seed: int
    settings: Floats
    objective: float
    feasible: bool
    seconds: float
    solution: Solution | None = None
    """None for a reference method."""

    @property
    def stop_reason(self) -> StopReason | None:
        return None if self.solution is None else self.solution.stop_reason


@study
def compare_methods(
    case: Any,
    *,
    methods: "MethodsLike | None" = None,
    evaluations: int = 12_000,
    runs: int = 10,
    seed: int = 0,
    population: int | None = None,
    bound: bool = True,
    ignore: str | Sequence[str] | None = None,
    demand: float | None = None,
    zones: TableSource | None = None,
    ramps: TableSource | None = None,
    losses: TableSource | None = None,
    valve_origin: str | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> MethodComparison:
    """Minimise a network's loss, or an economic system's cost, `runs` times with each method.

    `methods` holds names, objects with a method `run(search, rng)`, or "FILE.py:CLASS"; a dict
    labels them. By default they are all our population methods. "hybrid", "nlp" and "exact" spend
    no budget: they run once, for reference, and are not ranked. `population` sizes the population
    methods given by name. `demand` to `valve_origin` belong to economic systems.
    """
    arguments = Arguments(locals())
    search, model = arguments.group(SearchOptions), arguments.group(ModelOptions)
    check_count("evaluations", evaluations, 1, MAX_EVALUATIONS)
    benchmark = _benchmark(case, demand, model)
    specs = choose_methods(methods, benchmark.method_names, population)
    inputs = arguments.inputs(
        without=("demand", *vars(model)),
        methods={spec.label: spec.as_input() for spec in specs},
        **benchmark.inputs,
    )
    code = {f"the optimiser {spec.label}": spec.digest() for spec in specs}
    pool = Pool.of(arguments, inputs | code, data=benchmark.identity)

    lower_bound, notes = None, list(benchmark.notes)
    with Clock().watching() as clock:
        done = _run_all(benchmark, specs, search.seeds, evaluations, pool)
        references = [spec for spec in specs if spec.algorithm is None]
        done += [_reference(benchmark, spec, seed) for spec in references if not clock.expired()]
        if bound and not clock.expired():
            best = min((run.objective for run in done if run.feasible), default=None)
            lower_bound, note = benchmark.bound(best)
            notes += [note] if note else []
    if clock.stop_reason:
        notes.append("The comparison was interrupted. It holds the seeds that all methods ended.")

    table = _runs_table(done)
    ranked = table.dropna(subset="rank").groupby("method", sort=False)["rank"]
    return MethodComparison(
        objective=benchmark.objective,
        evaluations=evaluations,
        lower_bound=lower_bound,
        methods=_statistics(table, lower_bound),
        pairs=pairwise_tests({str(label): ranks.to_numpy() for label, ranks in ranked}),
        runs=table,
        settings=_best_settings(benchmark, done, table),
        convergence=_convergence(done),
        inputs=inputs,
        notes=(*notes, *_cautions(table, evaluations)),
        stop_reason=clock.stop_reason,
    )


def _benchmark(case: Any, demand: float | None, model: ModelOptions) -> Benchmark:
    # Imported here, so that an economic comparison does not wait for pandapower.
    if is_economic(case):
        from rpd.economic.benchmark import EconomicBenchmark

        return EconomicBenchmark(case, demand, model)
    model.refuse_for_network(demand)
    from rpd.reactive.dispatch.benchmark import ReactiveBenchmark

    return ReactiveBenchmark(case, model.ignore)


def _run(
    benchmark: Benchmark, specs: dict[str, MethodSpec], evaluations: int, item: tuple[str, int]
) -> _MethodRun:
    label, seed = item
    solution, seconds = specs[label].run(benchmark.problem(), seed, evaluations)
    settings = benchmark.decode(solution.x)
    return _MethodRun(label, seed, settings, *benchmark.verify(settings), seconds, solution)


def _reference(benchmark: Benchmark, spec: MethodSpec, seed: int) -> _MethodRun:
    started = time.thread_time()
    settings = benchmark.solve_by(str(spec.given), seed)
    seconds = time.thread_time() - started
    return _MethodRun(spec.label, seed, settings, *benchmark.verify(settings), seconds)


def _run_all(
    benchmark: Benchmark, specs: list[MethodSpec], seeds: range, evaluations: int, pool: Pool
) -> list[_MethodRun]:
    """Seed by seed, so that Ctrl-C leaves every method with the same seeds."""
    budgeted = {spec.label: spec for spec in specs if spec.algorithm is not None}
    items = [(label, seed) for seed in seeds for label in budgeted]
    done = pool.map(
        partial(_run, benchmark, budgeted, evaluations), items, stage="Runs", keep_partial=True
    )
    ended = [run for run in done if run.stop_reason is None]
    counts = pd.Series([run.seed for run in ended]).value_counts()
    if not (kept := [run for run in ended if counts[run.seed] == len(budgeted)]):
        raise KeyboardInterrupt
    return kept


def _runs_table(done: list[_MethodRun]) -> pd.DataFrame:
    names = ["method", "seed", "objective", "feasible", "seconds"]
    table = pd.DataFrame({name: [getattr(run, name) for run in done] for name in names})
    solutions = [run.solution for run in done]
    table["violation"] = [math.nan if one is None else one.violation for one in solutions]
    table["evaluations"] = pd.array([one and one.evaluations for one in solutions], dtype="Int64")
    ranked = table[table["evaluations"].notna()]
    ranks = rank_runs(*(ranked[name].to_numpy() for name in ("objective", "feasible", "violation")))
    return table.assign(rank=pd.Series(ranks, ranked.index))


def _statistics(runs: pd.DataFrame, lower_bound: float | None) -> pd.DataFrame:
    rows = [
        {
            "method": label,
            "reference": bool(own["rank"].isna().all()),
            "runs": len(own),
            **spread(own["objective"][own["feasible"]]),
            "feasible_percent": 100 * own["feasible"].mean(),
            "seconds": own["seconds"].mean(),
            "mean_rank": own["rank"].mean(),
        }
        for label, own in runs.groupby("method", sort=False)
    ]
    table = pd.DataFrame(rows).astype(dict.fromkeys(("best", "mean", "worst", "deviation"), float))
    table.loc[table["runs"] * table["feasible_percent"] < 150, "deviation"] = np.nan  # of one run
    for figure in ("best", "mean"):
        excess = table[figure] - (np.nan if lower_bound is None else lower_bound)
        table[f"{figure}_gap_percent"] = 100 * excess / table[figure].abs().replace(0, np.nan)
    return table.sort_values("mean_rank", kind="stable", ignore_index=True)


def _best_settings(
    benchmark: Benchmark, done: list[_MethodRun], runs: pd.DataFrame
) -> pd.DataFrame:
    best = runs.sort_values(["rank", "objective"]).drop_duplicates("method")
    return _stacked({done[k].method: benchmark.table(done[k].settings) for k in best.index})


def _convergence(done: list[_MethodRun]) -> pd.DataFrame:
    solutions: dict[str, list[Solution]] = {}
    for run in done:
        if run.solution is not None:
            solutions.setdefault(run.method, []).append(run.solution)
    return _stacked({label: convergence(own) for label, own in solutions.items()})


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {label: table for label, table in tables.items() if len(table)} or tables
    return pd.concat(filled, names=["method"]).reset_index("method").reset_index(drop=True)


def _cautions(runs: pd.DataFrame, evaluations: int) -> list[str]:
    notes = []
    ranked = runs.dropna(subset="rank")
    for label, least in ranked.groupby("method", sort=False)["evaluations"].min().items():
        if least < evaluations:
            notes.append(
                f"{label} stopped by itself, after as few as {least:,} of {evaluations:,} "
                "evaluations. A loop over search.iterate(...) spends them all."
            )
    methods, count = ranked["method"].nunique(), ranked["seed"].nunique()
    if methods > 1 and not can_differ(count, methods):
        enough = next(more for more in range(count + 1, 10_000) if can_differ(more, methods))
        notes.append(
            f"There are too few runs for the rank test to tell {methods} methods apart. "
            f"Give at least {enough}."
        )
    return notes
