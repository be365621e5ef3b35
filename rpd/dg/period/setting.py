"""What hosting and siting over a period both start from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.core.operating_point import OperatingPoint
from rpd.core.options import InverterOptions, NetworkOptions
from rpd.core.study import Arguments
from rpd.dg.baseline import Baseline, ignored, load_for_dg, network_limits, violated
from rpd.dg.options import PeriodOptions
from rpd.dg.period.background import Background
from rpd.errors import InputError, counted, listed, refuse_given
from rpd.flow.evaluator import compile_case
from rpd.flow.model import DEAD
from rpd.flow.points import Points
from rpd.flow.reference.outages import switch_off
from rpd.grid.case import Case
from rpd.grid.elements import Net
from rpd.grid.inverters import InverterCurves
from rpd.grid.profiles import CONSTANT, Profiles, as_it_stands
from rpd.grid.totals import totals_over
from rpd.io.cases import CaseLike
from rpd.io.tables.outages import OutagesLike
from rpd.io.tables.profiles import drop_profiles, read_profiles
from rpd.parallel import Pool
from rpd.security.outage_list import resolve_outages
from rpd.timeseries import tables
from rpd.timeseries.parts import require_solution, tally_all
from rpd.timeseries.timeline import Timeline

PERIOD_OPTIONS = (*PeriodOptions.flags(), *InverterOptions.flags())


@dataclass(frozen=True)
class Period:
    baseline: Baseline
    """The case as it is set, without its own profiles."""
    stated: Case
    """With them, and not yet solved."""
    profiles: Profiles
    profile: str | None
    shape: Floats
    """The profile of the new units, by name and at each step."""
    curves: InverterCurves
    net_load_mw: Floats
    peak_load: complex
    point: OperatingPoint
    ignores_existing: bool

    @classmethod
    def of(cls, case: CaseLike, arguments: Arguments) -> "Period":
        """Without profiles, it has one step: the case as it is set."""
        network, options = arguments.group(NetworkOptions), arguments.group(PeriodOptions)
        curves = InverterCurves.of(arguments.group(InverterOptions))
        stated = load_for_dg(case, network)
        if options.all_inverters:
            if not curves:
                raise InputError("all_inverters: give a curve too, such as --volt-var ieee1547.")
            stated = stated.with_curves(curves)
        profiles, profile = _profiles(stated.net, options)
        shape = profiles.shape(profile or CONSTANT)
        point, totals = totals_over(stated.net, profiles.factors.scaling(slice(None)))
        loaded = stated.copy().noting(*profiles.factors.notes)
        drop_profiles(loaded.net)
        if options.profiles is not None and options.unit_profile is None:
            choices = [name for name in ("solar", "wind") if name in profiles.factors.shapes]
            loaded = loaded.noting(
                "New units run at their full size at every step. --unit-profile gives them a "
                f"profile{f', such as {choices[0]}' if choices else ''}."
            )
        kinds = ignored(network.ignore)
        kept = replace(network, ignore=[kind for kind in kinds if kind != "existing"])
        baseline = Baseline.compiled(loaded, kept, new_inverters=bool(curves))
        peak = int(totals["load_mw"].argmax())
        load = complex(totals["load_mw"][peak], totals["load_mvar"][peak])
        if options.profiles is None:
            point = replace(
                point, min_load_mw=None, max_load_mw=None, min_dg_mw=None, max_dg_mw=None
            )
        net_load = totals["load_mw"] - totals["dg_mw"]
        parts = profiles, profile, shape, curves, net_load, load, point, "existing" in kinds
        return cls(baseline, stated, *parts)

    @property
    def is_one_step(self) -> bool:
        return self.profile is None

    def fingerprint(self) -> dict[str, Any]:
        case, values = self.baseline.evaluator.case, self.profiles.factors.values
        return {"network": case, "values": values, "shape": self.shape}

    def backgrounds(
        self, pool: Pool, outages: "OutagesLike | None" = None
    ) -> tuple[list[Background], pd.DataFrame, list[str]]:
        """The intact network and then each outage, their violated limits, and notes."""
        baseline, found, rows = self.baseline, [], []
        notes: list[str] = []
        timelines = {
            "": Timeline(baseline.evaluator, baseline.limits, self.profiles, baseline.q_limits)
        }
        if outages is not None:
            timelines |= self._after(outages, notes)
        for outage, timeline in timelines.items():
            total = tally_all(timeline, replace(pool, cluster=None, checkpoint=None, resume=False))
            if not outage:
                require_solution(self.stated.name, total)
            background = Background.of(timeline, total, outage)
            after = f" after {outage}" if outage else ""
            if (unsolved := np.flatnonzero(~background.solved)).size:
                times = listed((self.profiles.labels[step] for step in unsolved[:4]), 3)
                notes.append(
                    f"WARNING: even without new units, the power flow{after} has no solution at "
                    f"{counted(len(unsolved), 'step')}, which are left out: {times}."
                )
            broken = tables.limit_table(timeline, total)
            if self.ignores_existing and len(broken):
                notes.append(
                    f"Ignored as asked, since the case{after} violates them already: "
                    f"{violated(broken)}."
                )
                background, broken = background.tolerating(np.inf), broken.iloc[:0]
            found.append(background)
            rows.append(broken if outages is None else broken.assign(outage=outage or None))
        violations = pd.concat(
            [table for table in rows if len(table)] or rows[:1], ignore_index=True
        )
        if self.is_one_step:
            violations = violations.drop(columns=["hours", "time"])
        return found, violations, notes

    def _after(self, outages: "OutagesLike", notes: list[str]) -> dict[str, Timeline]:
        """Each outage is a network of its own, so that whatever it takes out follows no profile."""
        evaluator, timelines, cutting = self.baseline.evaluator, {}, []
        named = resolve_outages(evaluator, outages)
        for done, one in enumerate(named):
            progress.report("Outages", done, len(named))
            outage = one.outage.solved_as
            if outage.islanded:
                cutting.append(one.name)
            if (
                not one.outage.split
                and (evaluator.fast.batch(Points(outages=[outage])).kind == DEAD).all()
            ):
                continue
            case = replace(evaluator.case, net=evaluator.reference.net).copy()
            switch_off(case.net, outage)
            after = compile_case(case, controls=False, new_inverters=bool(self.curves))
            limits = network_limits(after, post_outage=True)
            timelines[one.name] = Timeline(after, limits, self.profiles, self.baseline.q_limits)
        if cutting:
            notes.append(
                f"These outages cut off buses, and do not limit a unit there: {listed(cutting, 4)}."
            )
        return timelines


def is_asked_for(arguments: Arguments) -> bool:
    """Whether a study's options need its way over a period."""
    return any(
        arguments[name] is not None and arguments[name] is not False for name in PERIOD_OPTIONS
    )


def _profiles(net: Net, options: PeriodOptions) -> tuple[Profiles, str | None]:
    given = {name: getattr(options, name) for name in ("period", "step_minutes", "unit_profile")}
    if options.profiles is None:
        refuse_given(given, "it is for a study over profiles. Add --profiles, or leave it out")
        return as_it_stands(), None
    return read_profiles(options.profiles, net, **given), options.unit_profile or CONSTANT
