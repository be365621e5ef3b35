"""Options in groups, with their flags. `--help` imports this, so it must not import numpy."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar

from rpd.errors import MAX_RUNS, check_count, check_number

POPULATION_METHODS = (
    "From the papers: pso, qpso, dqpso, ema, qema. Ours: qema-local-search, which refines its best "
    "particle; qpso-aligned and dqpso-aligned, which are biased to move all variables the same way."
)
MAX_JOBS = 1024
_CURVE = "ieee1547|POINTS"


@dataclass(frozen=True)
class Flag:
    """An option as the command line has it."""

    default: Any
    help: str
    metavar: str | None = None
    kind: Any = None
    """The type to parse. By default that of the group's field, or of the default, or text."""
    panel: str | None = None
    read: Callable[[str, Any], Any] | None = None
    """Makes the study's argument from the flag's name and its value, if it has one."""


def spelled(option: str) -> str:
    """An argument's name as a flag."""
    return f"--{option.replace('_', '-')}"


def option(default: Any, *flag: Any, **more: Any) -> Any:
    """A field of a group that is also a flag, with the arguments of `Flag`."""
    return field(default=default, metadata={"flag": Flag(default, *flag, **more)})


@dataclass(frozen=True)
class Options:
    """A group of options. Its fields are named as the studies' parameters."""

    panel: ClassVar[str | None] = None
    """Its heading in `--help`."""

    @classmethod
    def flags(cls, *only: str) -> dict[str, Flag]:
        return {
            f.name: replace(flag, kind=flag.kind or f.type, panel=cls.panel)
            for f in fields(cls)
            if (flag := f.metadata.get("flag")) and (f.name in only or not only)
        }


@dataclass(frozen=True)
class NetworkOptions(Options):
    settings: Any = option(
        None, "Apply these settings first: a result.json, or a CSV or xlsx table.", "FILE", Path
    )
    q_limits: bool = option(False, "Switch generators to fixed Q at a reactive limit.")
    regulate: str | Collection[str] | None = option(
        None, "Let these devices keep their voltage bands.", "taps,shunts", list[str]
    )
    slack: str | None = option(
        None,
        "Who takes up an imbalance. 'distributed' shares it by slack_weight, or else by capacity.",
        "single|distributed",
        str,
    )
    fix: str | Collection[str] | None = option(
        None,
        "Leave these controls as they are; 'slack' is its voltage.",
        "taps,shunts,slack",
        list[str],
    )
    gang_taps: bool = option(False, "Keep parallel transformers on one position.")
    exchange: str | Collection[str] | None = option(
        None,
        "Keep the Mvar at the slack, or over branches, in a range: slack=-20:20, 4-7+4-9=:15. "
        "May be repeated.",
        "PLACE=MIN:MAX",
        list[str],
    )
    ignore: str | Collection[str] | None = option(
        None, "Drop these limits. May be repeated.", "q-limits|ratings", list[str]
    )
    engine: str = option(
        "auto",
        "What solves candidates. 'auto' is the fast evaluator where it matches pandapower.",
        "auto|fast|pandapower",
    )


@dataclass(frozen=True)
class ProfileOptions(Options):
    panel = "Profiles"

    period: str | None = option(
        None, "Only these steps: 2016-06, or 2016-06-01..2016-06-07.", "FIRST..LAST", str
    )
    step_minutes: float | None = option(None, "The length of a step, if they have no times.")


@dataclass(frozen=True)
class InverterOptions(Options):
    panel = "Inverters"

    volt_var: Any = option(
        None, "Q(V): Mvar by voltage, per unit of the rating: 1.02:0,1.08:-0.44.", _CURVE, str
    )
    cos_phi: Any = option(
        None, "The power factor by output, negative to absorb: 0.5:1,1:-0.9.", _CURVE, str
    )
    volt_watt: Any = option(
        None, "The most MW by voltage, per unit of the rating: 1.06:1,1.1:0.2.", _CURVE, str
    )


@dataclass(frozen=True)
class OutageOptions(Options):
    panel = "Outages"

    area: Any = option(None, "Only outages in these areas, as in 1,4-6.", "AREA,...", list[str])
    zone: Any = option(None, "Only outages in these zones.", "ZONE,...", list[str])
    kv: Any = option(
        None, "Only outages at these levels: 230,345, or 200- and up.", "KV,...", list[str]
    )
    rating: str | None = option(
        None, "The rating that holds after an outage: B and C are for emergencies.", "A|B|C", str
    )
    confirm: int | None = option(
        None, "Solve the worst N outages of each group again by pandapower.", "N"
    )
    """None leaves the number to the study."""

    def __post_init__(self) -> None:
        if self.confirm is not None:
            check_count("confirm", self.confirm, 0)


@dataclass(frozen=True)
class SearchOptions(Options):
    panel = "Search"

    seed: int = option(0, "Seed of the first run.")
    runs: int = option(1, "Independent runs, on seeds in a row.")
    population: int | None = option(None, "Size of the swarm.")
    iterations: int | None = option(None, "Steps of the swarm.")
    time_limit: float | None = option(None, "Then return the best so far.", "SECONDS")

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        check_count("runs", self.runs, 1, MAX_RUNS)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, above=0)

    @property
    def swarm_size(self) -> dict[str, int | None]:
        return {"population": self.population, "iterations": self.iterations}

    @property
    def seeds(self) -> range:
        """Run k has seed `seed + k`, so that any run can be repeated alone."""
        return range(self.seed, self.seed + self.runs)


@dataclass(frozen=True)
class ParallelOptions(Options):
    """Results do not depend on these, so they are no part of `inputs`."""

    panel = "Parallel work"

    jobs: int | None = option(None, "Local workers; all cores by default.")
    cluster: str | None = option(None, "Use this Dask scheduler's workers.", "ADDRESS")
    checkpoint: str | os.PathLike[str] | None = None
    """A folder in which finished items are saved as they complete."""
    resume: bool = option(False, "Continue the runs saved in --out.")

    def __post_init__(self) -> None:
        if self.jobs is not None:
            check_count("jobs", self.jobs, 1, MAX_JOBS)
