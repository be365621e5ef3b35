"""Full AC contingency screening."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.contingency.result import ContingencyResult
from rpd.contingency.screening import VIOLATION_COLUMNS, OutageMeasures, Screen, outage_table
from rpd.core import progress
from rpd.core.notes import Info
from rpd.core.options import Options
from rpd.core.study import Arguments, study
from rpd.errors import NoSolutionError, check_choice, check_count, listed
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.points import INTACT, Outage, Points
from rpd.flow.states import solved_sketch, states_of
from rpd.flow.study import solution_notes, solve_intact
from rpd.grid.case import Case
from rpd.grid.elements import flags, rows_of
from rpd.grid.inventory import Inventory
from rpd.grid.regions import Choice
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.parallel import Pool
from rpd.security.assessment import confirmations
from rpd.security.outage_list import NamedOutage, OutageChoice, choose_outages, resolve_outages
from rpd.security.outcomes import OUTCOMES, swing_notes
from rpd.stability.collapse import trace_collapse
from rpd.stability.direction import direction_of

STATUSES = ("diverged", "islanded", "violated", "ok")
ORDERS = {
    "severity": "by how much they add to violations, then by the critical eigenvalue",
    "eigenvalue": "by the critical eigenvalue",
    "voltage": "by the lowest voltage",
    "loading": "by the highest loading",
}
_MAPPED = 4  # outages that island, and three times as many others; more make the result large


@dataclass(frozen=True, kw_only=True)
class Screening(Options):
    """How the outages are solved and ranked, and how many of the worst get a closer look."""

    q_limits: bool
    order: str
    confirm: int
    margins: int = 0

    def __post_init__(self) -> None:
        check_choice("order", self.order, ORDERS)
        check_count("confirm", self.confirm, 0)
        check_count("margins", self.margins, 0)


@study
def screen_contingencies(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    outages: "OutagesLike | None" = None,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    order: str = "severity",
    confirm: int = 3,
    margins: int = 0,
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> ContingencyResult:
    """Solve the network after each outage, all of N-1 unless `outages` lists some.

    `area`, `zone` and `kv` limit the outages to a part of the network. `rating` is "B" or "C" to
    hold branches to that emergency rating.

    Outages without a solution rank first, then those that island, then the rest by `order`. Of
    each of these three groups, pandapower solves the first `confirm` again, and the first
    `margins` get their largest load factor.
    """
    arguments = Arguments(locals())
    screening, choice = arguments.group(Screening), choose_outages(arguments)
    loaded = load_with_settings(case, settings, regulate, slack)
    inputs = arguments.inputs(case=loaded.name, **choice.inputs())
    pool = Pool.of(arguments, inputs, network=loaded)
    return replace(screen_case(loaded, choice, screening, pool), inputs=inputs)


def screen_case(
    case: Case, choice: OutageChoice, screening: Screening, pool: Pool
) -> ContingencyResult:
    q_limits, order, margins = screening.q_limits, screening.order, screening.margins
    evaluator = compile_case(choice.rated(case), controls=False)
    case = evaluator.case
    if margins or any(flags(case.net[link], "in_service").any() for link in ("tcsc", "vsc")):
        evaluator.require_model("a loading margin" if margins else "the search for islands")
    # Not `choice.find`, which refuses a network that has nothing to take out.
    named = resolve_outages(evaluator, choice.listed, choice.region)
    net, flows = solve_intact(evaluator, q_limits)
    screen = Screen(evaluator, flows, q_limits)

    # The intact network goes along as the last row, so that its figures are made the same way.
    cases = [*named, NamedOutage("intact", "", INTACT, None, None)]
    measured = screen.run(cases, pool)
    checked = _worst(outage_table(cases, measured)[:-1], order, screening.confirm)
    overruled = _confirm(evaluator, screen, cases, measured, checked)
    table = outage_table(cases, measured)
    table["confirmed"] = table.index.isin(checked) | (evaluator.engine is evaluator.reference)
    lacking = _add_margins(evaluator, cases, table, screening)

    ranked, intact = _ranked(table[:-1], order), table[-1:]
    rows = [(cases[k].name, *row) for k in ranked.index for row in measured.violations[k]]
    notes = [*solution_notes(evaluator, flows), *_notes(evaluator, named, ranked, intact.iloc[0])]
    assert measured.balancing is not None
    notes += swing_notes(evaluator, named, measured.balancing[:-1])
    if overruled:
        notes.append(f"pandapower disagrees on {listed(overruled)}; its figures are shown.")
    if lacking:
        notes.append(f"No point of collapse was found for {listed(lacking)}.")
    network = solved_sketch(net, evaluator.model, solved=flows)
    worst = [cases[k] for k in _mapped(ranked, evaluator) if table.converged[k]]
    network["outages"] = _after_outages(evaluator, network, worst, overruled, q_limits)
    unused = ["name", "element", "from_bus", "to_bus", "converged", "new_violations", "severity"]
    return ContingencyResult(
        counts={status: int((ranked.status == status).sum()) for status in STATUSES},
        outcomes={outcome: int((ranked.outcome == outcome).sum()) for outcome in OUTCOMES},
        order="Outages without a solution come first, then those that island by the MW cut off, "
        f"then the rest {ORDERS[order]}.",
        intact=intact.drop(
            columns=[*unused, "outcome", "circuit", "cut_load_mw", "cut_generation_mw", "confirmed"]
        ).reset_index(drop=True),
        outages=ranked.reset_index(drop=True),
        violations=_violation_table(rows, case),
        notes=(*case.notes, *notes),
        base_violations=screen.criteria.limits.violations(flows),
        network=network,
        net=net,
    )


def _mapped(ranked: pd.DataFrame, evaluator: Evaluator) -> list[int]:
    """The outages whose whole state the report's map gets: the worst of each group."""
    count = _MAPPED if evaluator.is_fast else 1
    first = ranked.groupby(_group(ranked)).cumcount().to_numpy()
    shown = ranked.index[first < np.where(_group(ranked) == 2, 3 * count, count)]
    severe = ranked.severity[ranked.outcome == "violated"].nlargest(count).index
    return shown.union(severe, sort=False).tolist()


def _after_outages(
    evaluator: Evaluator,
    network: dict[str, Any],
    outages: Sequence[NamedOutage],
    overruled: Collection[str],
    q_limits: bool,
) -> dict[str, Any]:
    """By name, the elements of each outage and the state that it leaves."""
    after: dict[str, Any] = {
        named.name: {"elements": [[kind, int(index)] for kind, index in named.outage.elements]}
        for named in outages
    }
    if solved := [named for named in outages if named.name not in overruled]:
        points = Points(outages=[named.outage for named in solved])
        flows = evaluator.engine.solve(points, q_limits=q_limits, retry=True)
        for named, state in zip(solved, states_of(network, evaluator.model, flows), strict=True):
            after[named.name] |= state
    return after


def _violation_table(rows: list[tuple[Any, ...]], case: Case) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=VIOLATION_COLUMNS).astype({"to_bus": "Int64"})
    circuits = list(map(Inventory(case.net).circuit, rows_of(table, "element", "index")))
    if any(circuits):
        table.insert(VIOLATION_COLUMNS.index("to_bus") + 1, "circuit", circuits)
    return table


def _group(table: pd.DataFrame) -> np.ndarray:
    """0 without a solution or anything left to solve, 1 islanded, 2 the rest."""
    return np.select([table.min_vm_pu.isna(), table.status == "islanded"], [0, 1], 2)


def _ranked(table: pd.DataFrame, order: str) -> pd.DataFrame:
    eigenvalue = table.min_eigenvalue.round(8)  # so that rounding does not order equal outages
    keys = {
        "severity": [table.status == "ok", -table.severity.round(8), eigenvalue],
        "eigenvalue": [eigenvalue],
        "voltage": [table.min_vm_pu.round(8), eigenvalue],
        "loading": [-table.max_loading_percent.round(6), eigenvalue],
    }[order]
    group = _group(table)
    cut = (table[name].abs() * (group < 2) for name in ("cut_load_mw", "cut_generation_mw"))
    first = [group, *(-mw for mw in cut)]
    return table.iloc[np.lexsort([*first, *keys][::-1])]


def _worst(table: pd.DataFrame, order: str, count: int) -> list[int]:
    """The first outages of each group, and the most severe of those that island and violate."""
    ranked = _ranked(table, order)
    first = ranked.groupby(_group(ranked)).head(count).index
    hidden = ranked[(ranked.status == "islanded") & (ranked.outcome == "violated")]
    return first.union(hidden.severity.nlargest(count).index, sort=False).tolist()


def _confirm(
    evaluator: Evaluator,
    screen: Screen,
    cases: Sequence[NamedOutage],
    measured: OutageMeasures,
    rows: list[int],
) -> list[str]:
    """Solve these rows by pandapower. Where it disagrees, its figures replace ours."""
    overruled, rows = [], rows if evaluator.is_fast else []
    outages, q_limits = [cases[row].outage for row in rows], screen.criteria.q_limits
    solved = confirmations(evaluator, screen.state, outages, q_limits)
    for row, (theirs, agrees) in zip(rows, solved, strict=True):
        if not agrees:
            overruled.append(cases[row].name)
            again = screen.measure(theirs)
            measured.violations[row] = again.violations[0]
            for name, values in again.columns.items():
                measured.columns[name][row] = values[0]
    return overruled


def _add_margins(
    evaluator: Evaluator, cases: Sequence[NamedOutage], table: pd.DataFrame, screening: Screening
) -> list[str]:
    """Give the worst rows, and the intact one, their load factor. Name those that have none."""
    table["max_load_factor"] = np.nan
    if not screening.margins:
        return []
    wanted = [*_worst(table[:-1], screening.order, screening.margins), len(table) - 1]
    for done, row in enumerate(wanted):
        progress.report("Loading margins", done, len(wanted))
        factor = _max_load_factor(evaluator, cases[row].outage, screening.q_limits)
        table.loc[row, "max_load_factor"] = factor
    return [cases[row].name for row in wanted if np.isnan(table.max_load_factor[row])]


def _max_load_factor(evaluator: Evaluator, outage: Outage, q_limits: bool) -> float:
    fast, outage = evaluator.solving(outage).fast, outage.solved_as
    way = direction_of(fast.model, outage=outage)
    if not way.growing_mw:
        return np.nan
    start = Points(outages=[outage])
    try:
        trace = trace_collapse(fast, start, way.growth, q_limits=q_limits, beyond=False)
    except NoSolutionError:
        return np.nan
    return 1 + trace.upper[-1].t if trace.upper[-1].turn else np.nan


def _notes(
    evaluator: Evaluator, named: Sequence[NamedOutage], table: pd.DataFrame, intact: pd.Series
) -> list[str]:
    notes, name = [], Inventory(evaluator.case.net).name
    if intact.violations:
        notes.append(
            f"The intact network already breaks {intact.violations} of the post-outage limits, "
            "and so do most outages. new_violations and severity count only what an outage adds."
        )
    if moved := [
        f"{name(('gen', o.outage.new_slack))} after {o.name}"
        for o in named
        if o.outage.new_slack is not None and o.outage.islanded
    ]:
        notes.append(
            Info(f"Where the slack is cut off, a generator takes over: {listed(moved, 4)}.")
        )
    if len(stranded := table["name"][(table.status == "islanded") & ~table.converged]):
        notes.append(f"What is left after {listed(stranded)} has no solution.")
    if len(negative := table["name"][table.min_eigenvalue < 0]):
        notes.append(
            f"The eigenvalue nearest zero is negative after {listed(negative, 4)}: a series "
            "capacitor's mode, or a solution on the lower part of the PV curve."
        )
    if thinned := [o.name for o in named if o.outage.solved_as.thinned]:
        notes.append(
            Info(
                f"Parallel circuits stay in service after {listed(thinned, 4)}. "
                "To take out all of them, add 'all', as in 'line 4 all'."
            )
        )
    if stopping := [o.name for o in named if o.outage.stranded_links]:
        notes.append(
            Info(f"A DC line stops after {listed(stopping, 4)}, as one of its ends is cut off.")
        )
    if evaluator.mismatch:
        notes.append(Info("There are no eigenvalues, which need rpd's own model."))
    return notes
