"""The options of a reactive dispatch alone. `--help` imports this, so it must not import numpy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpd.core.options import POPULATION_METHODS, Options, option
from rpd.errors import InputError, check_choice, check_count, check_number

ACTIVE_OBJECTIVES = ("cost", "redispatch")
"""Those that move active power."""
OBJECTIVES = ("loss", "deviation", "weighted", "stability", "reserve", *ACTIVE_OBJECTIVES)
_MOST_MARGIN_PU = 0.2


@dataclass(frozen=True)
class DispatchOptions(Options):
    method: Any = option(
        "hybrid", f"hybrid, nlp, or a population method. {POPULATION_METHODS}", kind=str
    )
    objective: str = option(
        "loss", "loss, deviation, weighted, stability or reserve; cost and redispatch move MW too."
    )
    units: Any = option(
        None,
        "For cost and redispatch: the units that may move, with limits and costs.",
        "FILE",
        Path,
    )
    weight: float | None = option(
        None, "For 'weighted': MW of loss that 1 pu of deviation is worth."
    )
    loss_area: Any = option(
        None, "Count only the loss of these areas, as in 1,4-6.", "AREA,...", list[str]
    )
    min_eigenvalue: float | None = option(None, "Keep the critical eigenvalue at least this high.")
    max_moves: int | None = option(None, "Change at most K taps and banks.", "K")
    bound: bool = option(
        False, "Prove a lower bound on the loss, cost or MW moved, and give the gap."
    )
    pareto: bool = option(False, "Trade loss against deviation, or against stability.")
    secure: bool = option(False, "Keep the post-outage limits too, by default under N-1.")
    q_limits: bool = option(
        False, "After an outage, let a generator at a reactive limit give up its voltage."
    )
    overloads: str = option(
        "inherit",
        "Where no dispatch keeps every limit: 'inherit' lets a present overload stay but not grow; "
        "'least' makes the sum of all violations least, whatever the loss.",
    )
    voltage_margin: float | None = option(None, "Keep voltages this far inside their limits.", "PU")
    screen: bool = option(False, "Count the N-1 outages that are violated, before and after.")

    @property
    def active(self) -> bool:
        return self.objective in ACTIVE_OBJECTIVES

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, OBJECTIVES)
        if self.weight is not None:
            check_number("weight", self.weight, above=0)
            if self.objective != "weighted":
                raise InputError(
                    "weight: only the objective 'weighted' has one. Choose that objective."
                )
        if self.loss_area is not None and self.objective not in ("loss", "weighted"):
            raise InputError("loss_area: the objective has no loss in it. Choose 'loss'.")
        if self.pareto and (self.loss_area is not None or self.objective == "reserve"):
            raise InputError("pareto trades the whole loss. Leave out loss_area and 'reserve'.")
        if self.units is not None and not self.active:
            raise InputError(
                "units: they are for the objectives 'cost' and 'redispatch'. Choose one."
            )
        if self.pareto and self.active:
            raise InputError(
                f"pareto: the objective '{self.objective}' has no front. Leave it out."
            )
        if self.min_eigenvalue is not None:
            check_number("min_eigenvalue", self.min_eigenvalue, above=0)
        if self.max_moves is not None:
            check_count("max_moves", self.max_moves, 0)
        check_choice("overloads", self.overloads, ("inherit", "least"))
        if self.voltage_margin is not None:
            check_number("voltage_margin", self.voltage_margin)
            if not 0 <= self.voltage_margin <= _MOST_MARGIN_PU:
                raise InputError(
                    f"voltage_margin: {self.voltage_margin:g} is not allowed. "
                    f"Give 0 to {_MOST_MARGIN_PU} in per unit; 1 % is 0.01."
                )
        if self.secure and self.pareto:
            raise InputError("pareto and secure cannot be combined. Run them one after the other.")
