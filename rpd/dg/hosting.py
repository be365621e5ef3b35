"""How much generation each bus can take."""

import os
from collections.abc import Collection, Iterable, Sequence, Sized
from typing import Any

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.core.options import OutageOptions
from rpd.core.result import plain
from rpd.core.study import Arguments, study
from rpd.dg.capacity_table import Hosting, remarks
from rpd.dg.hosting_result import HostingResult
from rpd.dg.network import chosen_buses, ignored, reactive_range
from rpd.dg.period.setting import PERIOD_OPTIONS, Period
from rpd.errors import InputError, check_number, listed
from rpd.flow.model import SLACK, Model
from rpd.flow.states import solved_sketch
from rpd.flow.study import solution_notes
from rpd.grid.regions import Choice
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.settings import SettingsLike
from rpd.io.tables.table import TableSource
from rpd.parallel import Pool
from rpd.security.outage_list import choose_outages

SUPPORT_POWER_FACTOR = 0.95
"""The lowest power factor of reactive support, unless another is given."""
_EXTRAS = (
    *PERIOD_OPTIONS,
    *OutageOptions.flags(),
    "curtail_percent",
    "outages",
    "together",
    "shares",
)


@study
def hosting_capacity(
    case: CaseLike,
    *,
    buses: int | Iterable[int] | None = None,
    power_factor: float | str = 1.0,
    min_power_factor: float | None = None,
    max_mw: float | None = None,
    verify: bool = False,
    profiles: TableSource | None = None,
    unit_profile: str | None = None,
    period: str | None = None,
    step_minutes: float | None = None,
    volt_var: Any = None,
    cos_phi: Any = None,
    volt_watt: Any = None,
    all_inverters: bool = False,
    curtail_percent: float | None = None,
    outages: "OutagesLike | None" = None,
    area: Choice = None,
    zone: Choice = None,
    kv: Choice = None,
    rating: str | None = None,
    confirm: int | None = None,
    together: bool = False,
    shares: Sequence[float] | None = None,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> HostingResult:
    """For each bus, the most MW that one unit can inject before a voltage limit or a rating.

    `power_factor` is a number, negative to absorb, or 'optimal' for each bus's best one down to
    `min_power_factor`. pandapower solves the smallest capacity again, or with `verify` all.

    With `profiles`, the limits hold at every step for a unit that follows `unit_profile`, and
    `curtail_percent` adds the size at which that share of its energy has to be cut. The three
    curves are those of the unit's inverter. `together` puts a unit at all `buses` at once, of one
    size or in proportion to `shares`.

    The limits also hold after each of `outages` that lies in `area`, `zone` and `kv`, with branches
    held to `rating`. pandapower then solves the `confirm` smallest capacities again.
    """
    if power_factor == "optimal" and min_power_factor is None:
        min_power_factor = SUPPORT_POWER_FACTOR
    arguments = Arguments(locals())
    ratios = reactive_range(power_factor, min_power_factor)
    if max_mw is not None:
        check_number("max_mw", max_mw, above=0)
    choice = choose_outages(arguments, wanted=outages is not None, asked_by="--outage or --outages")
    over = Period.of(case, arguments, _EXTRAS, choice)
    _check_fit(over, ratios, curtail_percent)
    evaluator, model = over.timeline.evaluator, over.timeline.model
    chosen = chosen_buses(evaluator, "buses", buses)
    searched, named = _without_slacks(model, chosen), None if buses is None else chosen.tolist()
    sizes: Floats | None = None
    if shares is not None:
        sizes = _shares(shares, named)
    elif together:
        chosen, sizes = searched, np.ones(len(searched))
    inputs = arguments.inputs(
        case=evaluator.case.name,
        buses=named,
        ignore=ignored(ignore),
        together=sizes is not None,
        shares=None if shares is None else plain(sizes),
        **choice.inputs(),
        **vars(over.curves),
    )
    if over.is_plain:
        inputs = {name: value for name, value in inputs.items() if name not in _EXTRAS}
    pool = Pool.of(arguments, inputs, **over.fingerprint())
    bases, violations, notes = over.base_cases(jobs, choice.find(evaluator))
    hosting = Hosting(over, bases, ratios, max_mw or np.inf, curtail_percent)
    count = None if verify else 1 if confirm is None else confirm
    table, checked = hosting.tabulate(chosen, searched, sizes, count, pool)
    notes += [*remarks(table, violations), *checked]
    solved = over.timeline.as_set if over.is_snapshot else None
    if solved is not None:
        notes += solution_notes(evaluator, solved)
    return HostingResult(
        buses=table,
        feasible=violations.empty and all(base.solved.all() for base in bases),
        violations=violations,
        steps=None if over.is_snapshot else len(over.timeline),
        total_mw=None if sizes is None else float(table.p_mw.sum(skipna=False)),
        inputs=inputs,
        notes=(*evaluator.case.notes, *notes),
        operating_point=over.point,
        network=solved_sketch(evaluator.case.net, model, solved=solved),
    )


def _check_fit(period: Period, ratios: tuple[float, float], curtail_percent: float | None) -> None:
    """Refuse a power factor or a curtailment that does not go with the curves or the profiles."""
    if period.curves.sets_mvar and any(ratios):
        raise InputError("power_factor: the inverter's curve sets the Mvar. Leave one of them out.")
    if curtail_percent is not None:
        check_number("curtail_percent", curtail_percent, above=0)
        if curtail_percent >= 100 or not period.timeline.profiles.in_order:
            raise InputError(
                "curtail_percent is a share of a period's energy, below 100. Give such a number, "
                "and --profiles with times."
            )


def _shares(given: Sequence[float], buses: list[int] | None) -> Floats:
    """The size of each unit, in terms of the largest."""
    if buses is None or not isinstance(given, Sized) or len(given) != len(buses):
        raise InputError("shares: give one for each of --buses, in their order.")
    for share in given:
        check_number("shares", share, above=0)
    return np.array(given, float) / max(given)


def _without_slacks(model: Model, buses: Ints) -> Ints:
    others = buses[model.base.kind[0, model.nodes_of(buses)] != SLACK]
    if not others.size:
        raise InputError(
            f"Bus {listed(buses)} is a slack, which takes any power. Choose other buses."
        )
    return others
