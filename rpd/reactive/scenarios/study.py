"""How a dispatch fares when generation and load are uncertain."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.commands import command
from rpd.core.labels import Names
from rpd.core.notes import Info
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, sentences
from rpd.core.violations import noun_of, rank_of
from rpd.errors import InputError, NoSolutionError, counted
from rpd.flow.advice import unchecked
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.fast import FastEngine
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.operating_point import SAME_STATE_PU
from rpd.flow.points import Points, Scaling
from rpd.flow.reference.engine import PandapowerEngine
from rpd.grid.controls import Control, ReactiveControl, StorageControl, control_ranges
from rpd.grid.elements import Element, Net, numbers
from rpd.grid.notes import scaling_notes
from rpd.grid.profiles import Factors, elements_of, scalable
from rpd.grid.sketch import sketch
from rpd.grid.totals import totals_over
from rpd.io.cases import CaseLike
from rpd.io.tables.profiles import read_scenarios
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.io.tables.table import TableSource
from rpd.parallel import Pool
from rpd.parallel.spans import spans_of
from rpd.reactive.scenarios.options import SamplingOptions
from rpd.reactive.scenarios.statistics import BINS, ScenarioStatistics, wilson

_BLOCK_VALUES = 40_000  # scenarios times nodes in one solve: more falls out of the cache


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScenarioResult(Result):
    """The statistics of the scenarios. `low` and `high` bound 95 % confidence intervals."""

    kind: ClassVar[str] = "scenarios"

    scenarios: int
    diverged: int
    violation_probability: float
    """The probability that any limit is violated, or that the power flow has no solution."""
    violation_low: float
    violation_high: float
    limits: pd.DataFrame
    """Each limit that some scenario violates, likeliest first."""
    loss: pd.DataFrame
    loss_histogram: pd.DataFrame
    buses: pd.DataFrame
    checked_error_pu: float | None
    """How far pandapower's voltages are from ours, in the worst scenario."""

    def verdict(self) -> Verdict:
        count, high = counted(self.scenarios, "scenario"), 100 * self.violation_high
        headline = f"All limits hold in {count}: the risk is below {high:.3g} % (95 % interval)."
        if self.violation_probability:
            headline = (
                f"A LIMIT IS VIOLATED in {100 * self.violation_probability:.3g} % of {count} "
                f"(95 % interval {100 * self.violation_low:.3g} to {high:.3g} %)."
            )
        # Reactive limits are so often passed that they would hide the overloads and voltages.
        ranked = self.limits.sort_values(["probability", "worst_excess_pu"], ascending=False)
        rows = ranked[~ranked.limit.map(noun_of).duplicated()].to_dict("records")
        likeliest = sorted(rows, key=lambda row: rank_of(row["limit"]))[:3]
        worst, advice = sentences(*map(self._risk, likeliest)), ""
        if any(row["limit"].endswith("vm_pu") for row in likeliest):
            dispatch = command("dispatch", self.inputs, "--voltage-margin", "PU")
            advice = f"{dispatch} gives settings with a margin for the spread."
        lost = f"No power flow converges in {self.diverged:,} of them." if self.diverged else ""
        return Verdict(
            holds=not self.violation_probability,
            headline=headline,
            worst=sentences(worst, lost),
            answer=sentences(f"The mean loss is {self.loss.value_mw[0]:.6g} MW.", unchecked(self)),
            advice=advice,
            buses=tuple(int(row["bus"]) for row in likeliest),
        )

    def _risk(self, row: dict[Any, Any]) -> str:
        excess = f"{row['worst_excess_pu']:.3g} pu"
        if row["limit"] == "max_loading_percent":
            excess = f"{100 * row['worst_excess_pu']:.3g} % of its rating"
        return (
            f"The likeliest {noun_of(row['limit'])} is at {Names(self.network).element(row)}: "
            f"in {100 * row['probability']:.3g} % of scenarios, and by up to {excess}."
        )


@dataclass(frozen=True)
class _Sampler:
    """Draws normal factors around one. Loads share one common cause, and DG units another."""

    elements: tuple[Element, ...]
    is_dg: np.ndarray
    sigma: Floats
    most: Floats
    correlation: float
    seed: int

    def scaling(self, rows: slice) -> Scaling:
        rng = np.random.default_rng([self.seed, rows.start])
        count = rows.stop - rows.start
        common = rng.standard_normal((count, 2))[:, self.is_dg.astype(int)]
        own = rng.standard_normal((count, len(self.elements)))
        noise = np.sqrt(self.correlation) * common + np.sqrt(1 - self.correlation) * own
        return Scaling(self.elements, (1 + self.sigma * noise).clip(0, self.most))


@dataclass(frozen=True)
class _Scenarios:
    source: Factors | _Sampler
    count: int
    controls: tuple[Control, ...]
    engine: FastEngine | PandapowerEngine
    limits: Limits
    q_limits: bool

    @property
    def block(self) -> int:
        """How many scenarios are drawn and solved at once."""
        return max(8, _BLOCK_VALUES // self.engine.model.size // 8 * 8)

    def statistics(self, edges: Floats, span: tuple[int, int]) -> ScenarioStatistics:
        def one(first: int) -> ScenarioStatistics:
            flows = self.engine.solve(self.points(first), q_limits=self.q_limits, retry=True)
            vm, excess = self.limits.voltage.values(flows), self.limits.excess(flows)
            return ScenarioStatistics.of(first, flows.loss_mw, vm, excess, TOLERANCE_PU, edges)

        return reduce(ScenarioStatistics.merge, map(one, range(*span, self.block)))

    def points(self, first: int) -> Points:
        """One block of scenarios. A unit keeps its Mvar, as far as its capability curve lets it."""
        scaling = self.source.scaling(slice(first, min(first + self.block, self.count)))
        curved = np.array([control.range_at(scaling) is not None for control in self.controls])
        if not curved.any():
            return Points(scaling=scaling)
        present = np.array([control.present for control in self.controls])
        allowed = present.clip(*control_ranges(self.controls, scaling))
        return Points(settings=np.where(curved, allowed, present), scaling=scaling)


@study
def scenario_risk(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    scenarios: TableSource | None = None,
    samples: int = 10_000,
    load_sigma: float = 0.05,
    dg_sigma: float = 0.3,
    correlation: float = 0.5,
    seed: int = 0,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> ScenarioResult:
    """The probability of each limit's violation, and the spread of loss and voltage.

    The controls stay at `settings`. `scenarios` is a table of factors; without it, `samples` are
    drawn with these relative standard deviations, and the slack takes up the difference.
    """
    arguments = Arguments(locals())
    loaded = load_with_settings(case, settings, regulate, slack).ignoring(ignore)
    source: Factors | _Sampler
    if scenarios is None:
        source, notes = _sampler(loaded.net, arguments.group(SamplingOptions))
        unused, data, point = ["scenarios"], {}, None
    else:
        source = read_scenarios(scenarios, loaded.net)
        samples, notes, unused = len(source.values), source.notes, list(SamplingOptions.flags())
        data = {"factors": source.values, "columns": source.columns}
        point = totals_over(loaded.net, source.scaling(slice(None)))[0]
    inputs = arguments.inputs(without=unused, case=loaded.name, ignore=sorted(loaded.ignore))

    # Reactive power that is a control stays at its setting, whatever the active power does.
    controlled = bool(ReactiveControl.find(loaded.net) or StorageControl.find(loaded.net))
    evaluator = compile_case(loaded, engine=engine, controls=controlled, bands=True)
    limits = Limits.of(loaded, evaluator.model)
    cases = _Scenarios(source, samples, evaluator.controls, evaluator.engine, limits, q_limits)
    total, edges = _solve(evaluator, cases, Pool.of(arguments, inputs, network=loaded, **data))
    error = _check(evaluator, cases, total.worst[1])
    if error is None or error > SAME_STATE_PU:
        notes = (*notes, "pandapower does not confirm the voltages of the worst scenario.")

    probability, low, high = wilson(total.failed, samples)
    buses = total.voltages().assign(min_vm_pu=limits.voltage.low, max_vm_pu=limits.voltage.high)
    buses.insert(0, "bus", evaluator.model.buses)
    return ScenarioResult(
        scenarios=samples,
        diverged=samples - total.solved,
        violation_probability=probability,
        violation_low=low,
        violation_high=high,
        limits=_risks(evaluator, cases, total),
        loss=total.losses(edges),
        loss_histogram=total.histogram_table(edges),
        buses=buses,
        checked_error_pu=error,
        inputs=inputs,
        notes=(*evaluator.case.notes, *notes, *scaling_notes(loaded.net, evaluator.controls)),
        operating_point=point,
        network=sketch(loaded.net),
    )


def _sampler(net: Net, options: SamplingOptions) -> tuple[_Sampler, tuple[str, ...]]:
    members = scalable(net)
    members = members[members.group.isin(["load", "dg"])]
    if members.empty:
        raise InputError("The case has no load and no DG unit, so nothing in it is uncertain.")
    is_dg, most = (members.group == "dg").to_numpy(), np.full(len(members), np.inf)
    for element in ("sgen", "gen"):
        rows = (members.element == element).to_numpy()
        units = net[element].loc[members["index"][rows]]
        output = numbers(units, "p_mw") * numbers(units, "scaling", 1)
        rating = np.maximum(numbers(units, "max_p_mw", np.inf), output)
        most[rows] = np.divide(rating, output, out=np.full(len(units), np.inf), where=output > 0)
    elements = elements_of(members)
    sigma = np.where(is_dg, options.dg_sigma, options.load_sigma)
    sampler = _Sampler(elements, is_dg, sigma, most, options.correlation, options.seed)
    return sampler, () if is_dg.any() else (Info("The case has no DG unit: only its load varies."),)


def _solve(
    evaluator: Evaluator, cases: _Scenarios, pool: Pool
) -> tuple[ScenarioStatistics, Floats]:
    """The statistics of all scenarios, and the edges of their histogram of the loss."""
    spans, counts = spans_of(cases.count, cases.block)

    def statistics(low: float, high: float) -> tuple[ScenarioStatistics, Floats]:
        edges = np.linspace(low, max(high, low + 1e-9), BINS + 1)
        parts = pool.map(partial(cases.statistics, edges), spans, stage="Scenarios", counts=counts)
        return reduce(ScenarioStatistics.merge, parts), edges

    # The histogram's range is guessed from the first scenarios. A wrong guess costs a second pass.
    pilot = evaluator.fast.solve(cases.points(0), q_limits=cases.q_limits)
    losses = pilot.loss_mw[pilot.converged] if pilot.converged.any() else np.zeros(1)
    total, edges = statistics(losses.min() - np.ptp(losses), losses.max() + 3 * np.ptp(losses))
    if not total.solved:
        raise NoSolutionError(f"{evaluator.case.name}: no scenario converges. Check their factors.")
    if total.least[0] < edges[0] - 1e-6 or total.most[0] > edges[-1] + 1e-6:
        return statistics(total.least[0], total.most[0])
    return total, edges


def _risks(evaluator: Evaluator, cases: _Scenarios, total: ScenarioStatistics) -> pd.DataFrame:
    present = evaluator.fast.solve(Points())  # only for the limits that go with it
    risky = np.flatnonzero(total.violated)
    rows = [
        (*place, bound, *wilson(int(total.violated[k]), cases.count), total.worst_excess[k])
        for k in risky[np.argsort(-total.violated[risky], kind="stable")].tolist()
        for *place, _, bound in [cases.limits.describe(present, 0, k)]
    ]
    names = "limit element index bus to_bus bound probability low high worst_excess_pu"
    return pd.DataFrame(rows, columns=names.split()).astype({"to_bus": "Int64"})


def _check(evaluator: Evaluator, cases: _Scenarios, row: int) -> float | None:
    point = cases.points(row - row % cases.block).only(row % cases.block)
    engines = evaluator.engine, evaluator.reference
    ours, theirs = (e.solve(point, q_limits=cases.q_limits, retry=True) for e in engines)
    error = np.abs(ours.vm - theirs.vm)[0, evaluator.model.bus_node].max()
    return float(error) if np.isfinite(error) else None
