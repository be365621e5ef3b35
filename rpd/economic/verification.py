"""Costs anyone's dispatch again, and checks it against every constraint."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, ClassVar

import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.commands import command
from rpd.core.result import Result, plain
from rpd.core.verdict import Verdict, sentences
from rpd.economic.exact import BOUND_EFFORT, relative_gap, solve_exact
from rpd.economic.options import ModelOptions
from rpd.economic.problem import demand_or_usual
from rpd.economic.reader import load_system, model_inputs, numbers, row_of_each_unit
from rpd.economic.results import CostedDispatch, costed_fields
from rpd.economic.system import BALANCE_MW, System
from rpd.errors import InputError, check_number
from rpd.io.documents import is_result_path, read_result
from rpd.io.tables.table import InputTable, TableSource, read_table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EconomicVerification(CostedDispatch):
    kind: ClassVar[str] = "econ_verify"

    violations: pd.DataFrame
    """limit, unit, value_mw, bound_mw, excess_mw, for each that exceeds 1e-6 MW."""
    violation_sum_mw: float
    """The sum of constraint violations: the imbalance plus each unit's excess."""
    claim: float | None
    claim_matches: bool | None
    """Whether the dispatch costs what is claimed, to the claim's last digit."""
    claim_below_bound: bool | None
    """Whether no feasible dispatch can cost what is claimed, allowing for its rounding."""

    def verdict(self) -> Verdict:
        answer, worst = f"It costs {self.cost:.9g} per hour", ""
        if self.feasible:
            headline = f"This dispatch of {self.system} is feasible."
            answer += f"; its gap to the lower bound is {self.gap:.1e}"
        else:
            headline = (
                f"NOT FEASIBLE: the violations of this dispatch of {self.system} sum to "
                f"{self.violation_sum_mw:.6g} MW."
            )
        for row in self.violations.sort_values("excess_mw").tail(1).to_dict("records"):
            unit = "" if pd.isna(row["unit"]) or row["unit"] == "" else f" of unit {row['unit']}"
            worst = f"The worst is '{row['limit']}'{unit}, by {row['excess_mw']:.6g} MW."
        econ = command("econ", self.inputs | {"settings": None})
        return Verdict(
            holds=self.feasible and self.claim_matches is not False,
            headline=sentences(headline, self._claim_text()),
            worst=worst,
            answer=f"{answer}.",
            advice="" if self.feasible else f"{econ} finds the best feasible dispatch.",
        )

    def _claim_text(self) -> str:
        if self.claim is None:
            return ""
        text = f"The claim of {self.claim:.12g} {'matches' if self.claim_matches else 'differs'}"
        if self.claim_below_bound and math.isfinite(self.lower_bound):
            return f"{text}, and lies below the proved bound of {self.lower_bound:.9g}."
        if self.claim_below_bound:
            return f"{text}, and no dispatch at all is feasible."
        return f"{text}, and is not below the proved bound."


def verify_economic(
    system: TableSource,
    dispatch: TableSource | Result,
    demand: float | None,
    claim: float | None,
    given: ModelOptions,
) -> EconomicVerification:
    """Cost and check `dispatch`: a table of unit and p_mw, a result, or a result.json.

    A result's own demand and options are the defaults. `claim` is a cost to be checked.
    """
    if claim is not None:
        check_number("claim", claim)
    table, saved = _read_dispatch(dispatch)
    options = _options(given, saved)
    model = load_system(system, options)
    demand = demand_or_usual(model, saved.get("demand") if demand is None else demand)
    p = numbers(table, "p_mw")[row_of_each_unit(table, model)]

    costed = costed_fields(model, demand, p)
    excesses = _excesses(model, demand, p)
    violations = excesses[excesses["excess_mw"] > BALANCE_MW].reset_index(drop=True)
    optimum = solve_exact(model, demand, effort=BOUND_EFFORT)
    bound, cost = optimum.lower_bound, costed["cost"]
    rounding = 0.0 if claim is None else _half_last_digit(claim) + 1e-12 * abs(claim)
    return EconomicVerification(
        **costed,
        lower_bound=bound,
        gap=relative_gap(cost, bound) if violations.empty else math.nan,
        feasible=violations.empty,
        violations=violations,
        violation_sum_mw=float(excesses["excess_mw"].sum()),
        claim=None if claim is None else float(claim),
        claim_matches=None if claim is None else bool(abs(claim - cost) <= rounding),
        claim_below_bound=None if claim is None else bool(claim + rounding < bound),
        inputs={
            "case": plain(system),
            "settings": plain(dispatch.units if isinstance(dispatch, CostedDispatch) else dispatch),
            "demand": demand,
            "claim": claim,
            **model_inputs(options),
        },
        notes=(f"No dispatch can meet {demand:.10g} MW.",) if optimum.impossible else (),
    )


def _read_dispatch(dispatch: TableSource | Result) -> tuple[InputTable, dict[str, Any]]:
    """The outputs, and the inputs of the study that made them, if it was ours."""
    name, document = "the dispatch", None
    if isinstance(dispatch, Result):
        document = dispatch.to_dict()
    elif is_result_path(dispatch):
        name, document = str(dispatch), read_result(dispatch)
    source: Any = dispatch
    inputs = {}
    if document is not None:
        if document["kind"] not in ("econ", "econ_verify"):
            raise InputError(
                f"{name} is a result of kind '{document['kind']}'. "
                "Give the result of one economic dispatch, or a table of unit and p_mw."
            )
        source, inputs = _frame(document.get("units")), document.get("inputs", {})
        if not isinstance(source, pd.DataFrame) or source.empty or not isinstance(inputs, dict):
            raise InputError(f"{name} holds no dispatch. Run the study again.")
        source = source.filter(["unit", "p_mw"])
    return read_table(source, required=("unit", "p_mw"), others="ignore", name=name), inputs


def _options(given: ModelOptions, saved: dict[str, Any]) -> ModelOptions:
    given = replace(given, ignore=given.ignore or None)
    left_open = [name for name, value in vars(given).items() if value is None]
    return replace(given, **{name: _frame(saved[name]) for name in left_open if saved.get(name)})


def _frame(value: Any) -> Any:
    """A table that JSON holds as rows; anything else as it is."""
    is_table = isinstance(value, list) and all(isinstance(row, dict) for row in value)
    return pd.DataFrame(value) if is_table else value


def _excesses(system: System, demand: float, p: Floats) -> pd.DataFrame:
    """Every constraint that is not met exactly. Past a limit, only the tighter one counts."""
    delivered = float(system.delivered(p))
    rows: list[tuple[str, Any, float, float]] = [("balance", None, delivered, demand)]
    for unit, output in zip(system.units, p.tolist(), strict=True):
        low, high = max(unit.limits[0], unit.reach[0]), min(unit.limits[1], unit.reach[1])
        if output < low:
            rows.append(("p_min" if low == unit.limits[0] else "ramp_down", unit.name, output, low))
        if output > high:
            rows.append(("p_max" if high == unit.limits[1] else "ramp_up", unit.name, output, high))
        for start, end in unit.zones:
            if start < output < end:
                edge = start if output - start <= end - output else end
                rows.append(("zone", unit.name, output, edge))
    frame = pd.DataFrame(rows, columns=["limit", "unit", "value_mw", "bound_mw"], dtype=object)
    frame = frame.astype({"value_mw": float, "bound_mw": float})
    return frame.assign(excess_mw=(frame["value_mw"] - frame["bound_mw"]).abs())


def _half_last_digit(number: float) -> float:
    """How far rounding may have moved a printed figure: 0.005 for 623.81, 0.5 for 17965."""
    exponent = Decimal(repr(float(number))).normalize().as_tuple().exponent
    return 0.5 * 10.0 ** min(int(exponent), 0)
