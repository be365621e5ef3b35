"""The steps at which hosting and siting keep the limits."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.operating_point import OperatingPoint
from rpd.core.options import InverterOptions, NetworkOptions
from rpd.core.study import Arguments
from rpd.dg.network import ignored, violated
from rpd.dg.options import PeriodOptions
from rpd.dg.period.base_case import BaseCase
from rpd.errors import InputError, counted, listed, refuse_given
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import Limits
from rpd.grid.case import Case
from rpd.grid.elements import Net
from rpd.grid.inverters import InverterCurves
from rpd.grid.power import load_powers
from rpd.grid.profiles import CONSTANT, Profiles, as_it_stands
from rpd.grid.totals import totals_over
from rpd.io.cases import CaseLike
from rpd.io.tables.profiles import drop_profiles, read_profiles
from rpd.io.tables.settings import load_with_settings
from rpd.parallel import Pool
from rpd.security.criteria import Criteria
from rpd.security.outage_list import NamedOutage, OutageChoice
from rpd.timeseries.parts import require_solution, tally_all
from rpd.timeseries.timeline import NewUnits, Timeline

PERIOD_OPTIONS = (*PeriodOptions.flags(), *InverterOptions.flags())
_VALUES_AT_ONCE = 30_000
"""Points times nodes in one solve. Larger batches fall out of the processor's cache."""


@dataclass(frozen=True)
class Period:
    """A compiled network with its steps, and the profile and curves that new units follow."""

    timeline: Timeline
    """The intact network. Its limits leave out generators' Mvar, which do not restrict DG."""
    stated: Case
    """The case as the user gave it, with its own profiles."""
    profile: str | None
    shape: Floats
    """The profile of the new units, by name and at each step."""
    curves: InverterCurves
    net_load_mw: Floats
    peak_load: complex
    point: OperatingPoint | None
    ignores_existing: bool
    is_plain: bool
    """Whether none of the study's `extras` is given. They are then no part of its `inputs`."""

    @classmethod
    def of(
        cls,
        case: CaseLike,
        arguments: Arguments,
        extras: Collection[str] = (),
        outages: OutageChoice | None = None,
    ) -> "Period":
        """Load and compile a case. `extras` are the options that go beyond a plain snapshot."""
        network, options = arguments.group(NetworkOptions), arguments.group(PeriodOptions)
        curves = InverterCurves.of(arguments.group(InverterOptions))
        is_plain = all(arguments[name] is None or arguments[name] is False for name in extras)
        ignore = set(ignored(network.ignore))
        stated = load_with_settings(case, network.settings, network.regulate, network.slack)
        stated = stated.ignoring(ignore - {"existing"})
        if options.all_inverters:
            if not curves:
                raise InputError("all_inverters: give a curve too, such as --volt-var ieee1547.")
            stated = stated.with_curves(curves)
        profiles, profile = _profiles(stated.net, options)
        shape = profiles.shape(profile or CONSTANT)
        loaded = stated if is_plain else _without_profiles(stated, profiles, options)
        loaded = outages.rated(loaded) if outages else loaded
        evaluator = compile_case(
            loaded, engine=network.engine, controls=False, new_inverters=bool(curves)
        )
        limits = Limits.of(evaluator.case.ignoring("q-limits"), evaluator.model)
        timeline = Timeline(evaluator, limits, profiles, network.q_limits)
        _ = timeline.as_set  # refuses a case that has no power flow
        if profile is None:
            loads = load_powers(evaluator.case.net, evaluator.model.buses)
            point, net_load, peak = None, np.zeros(1), complex(loads[loads.real >= 0].sum())
        else:
            point, totals = totals_over(stated.net, profiles.factors.scaling(slice(None)))
            net_load, step = totals["load_mw"] - totals["dg_mw"], totals["load_mw"].argmax()
            peak = complex(totals["load_mw"][step], totals["load_mvar"][step])
        parts = profile, shape, curves, net_load, peak, point, "existing" in ignore, is_plain
        return cls(timeline, stated, *parts)

    @property
    def is_snapshot(self) -> bool:
        return self.timeline.is_snapshot

    @property
    def batch_size(self) -> int:
        """How many points a search solves at once."""
        return max(1, _VALUES_AT_ONCE // (8 * self.timeline.model.size)) * 8

    def new_units(self, nodes: Ints, power: Complexes) -> NewUnits:
        """Units of these sizes that follow the period's profile and curves."""
        return NewUnits(nodes, power, self.shape, self.curves)

    def fingerprint(self) -> dict[str, Any]:
        """What results depend on beside the study's `inputs`, which hold the chosen rating."""
        case = replace(self.timeline.evaluator.case, post_outage=self.stated.post_outage)
        steps = {"values": self.timeline.profiles.factors.values, "shape": self.shape}
        return {"network": case} | ({} if self.is_plain else steps)

    def base_cases(
        self, jobs: int | None, outages: Sequence[NamedOutage] = ()
    ) -> tuple[list[BaseCase], pd.DataFrame, list[str]]:
        """The base cases of the intact network and of each outage, their violations, and notes."""
        found, rows, notes = [], [], []
        if cutting := [one.name for one in outages if one.outage.solved_as.islanded]:
            notes.append(
                f"These outages cut off buses, and do not limit a unit there: {listed(cutting, 4)}."
            )
        timelines = {"": self.timeline} | (self._after(outages) if outages else {})
        for done, (outage, timeline) in enumerate(timelines.items()):
            if outages:
                progress.report("Outages", done, len(timelines))
            total = tally_all(timeline, Pool(jobs))
            if not outage:
                require_solution(self.stated.name, total)
            base = BaseCase.of(timeline, total, outage)
            after = f" after {outage}" if outage else ""
            if (unsolved := np.flatnonzero(~base.solved)).size:
                times = listed((timeline.profiles.labels[step] for step in unsolved[:4]), 3)
                notes.append(
                    f"WARNING: even without new units, the power flow{after} has no solution at "
                    f"{counted(len(unsolved), 'step')}, which are left out: {times}."
                )
            broken = base.violations()
            if self.ignores_existing and len(broken):
                notes.append(
                    f"Ignored as asked, since the case{after} violates them already: "
                    f"{violated(broken)}."
                )
                base, broken = base.tolerating(np.inf), broken.iloc[:0]
            found.append(base)
            rows.append(broken.assign(outage=outage or None) if outages else broken)
        tables = [table for table in rows if len(table)] or rows[:1]
        return found, pd.concat(tables, ignore_index=True), notes

    def _after(self, outages: Sequence[NamedOutage]) -> dict[str, Timeline]:
        """The timeline of each outage that leaves any bus supplied, with the post-outage limits."""
        whole, timelines = self.timeline.evaluator, {}
        case, profiles = whole.case.ignoring("q-limits"), self.timeline.profiles
        shared = Criteria.of(case, whole.model).limits
        for one in outages:
            own, outage = whole.solving(one.outage), one.outage.solved_as
            limits = shared if own is whole else Criteria.of(case, own.model).limits
            if len(outage.dead) < own.model.size:
                timelines[one.name] = Timeline(
                    own, limits, profiles, self.timeline.q_limits, outage
                )
        return timelines


def _without_profiles(stated: Case, profiles: Profiles, options: PeriodOptions) -> Case:
    """A copy of the case to compile, which is quick to copy again, with notes on the profiles."""
    loaded = stated.copy().noting(*profiles.factors.notes)
    drop_profiles(loaded.net)
    if options.profiles is None or options.unit_profile is not None:
        return loaded
    choices = [name for name in ("solar", "wind") if name in profiles.factors.shapes]
    return loaded.noting(
        "New units run at their full size at every step. --unit-profile gives them a "
        f"profile{f', such as {choices[0]}' if choices else ''}."
    )


def _profiles(net: Net, options: PeriodOptions) -> tuple[Profiles, str | None]:
    given = {name: getattr(options, name) for name in ("period", "step_minutes", "unit_profile")}
    if options.profiles is None:
        refuse_given(given, "it is for a study over profiles. Add --profiles, or leave it out")
        return as_it_stands(), None
    return read_profiles(options.profiles, net, **given), options.unit_profile or CONSTANT
