"""The case from which a dispatch, a plan of support or a schedule starts."""

from dataclasses import dataclass, field
from typing import Any

from rpd.core.notes import Info
from rpd.core.result import Result
from rpd.core.study import Arguments, state_point
from rpd.grid.case import Case
from rpd.grid.slack import AS_PANDAPOWER
from rpd.grid.totals import operating_point
from rpd.io.cases import load_case
from rpd.io.tables.settings import read_settings


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ControlResult(Result):
    """The result of a study that moves controls, perhaps from settings that it was given."""

    given_settings: list[dict[str, Any]] = field(default_factory=list)
    """The `controls`, new `banks` and ext_grids' `units` that were applied before the study, in
    turn. They are applied again wherever the result is."""


def load_start(arguments: Arguments) -> tuple[Case, list[dict[str, Any]]]:
    """The case with a study's settings and options, and the result's `given_settings`."""
    case, given = load_case(arguments["case"]), []
    for settings in read_settings(arguments["settings"]):
        given.append(settings.record(case.net, settings.apply(case.net)))
    if given:
        state_point(case.net, operating_point(case.net))  # they may set active power
        case = case.noting(
            Info(
                "The study starts from the given settings. The result and its result.json carry "
                "them along, but its tables hold only what this study may move."
            )
        )
    case = case.ignoring(arguments["ignore"]).regulating(slack=arguments["slack"])
    case = case.fixing(arguments["fix"])
    return case.operated(gang_taps=arguments["gang_taps"], exchange=arguments["exchange"]), given


def case_inputs(case: Case) -> dict[str, Any]:
    """The case and its options as `inputs` record them, with those that a set-up states."""
    return {
        "case": case.name,
        "ignore": sorted(case.ignore),
        "slack": None if case.slack == AS_PANDAPOWER else case.slack,  # the net's own option
        "fix": sorted(case.fixed),
    }
