"""`verify`: one door for checking a network's settings and an economic dispatch."""

from collections.abc import Sequence
from typing import Any

from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.economic.catalogue import is_economic
from rpd.economic.options import ModelOptions
from rpd.errors import InputError, refuse_given


@study
def verify(
    case: Any,
    settings: Any = None,
    *,
    claim: float | None = None,
    ignore: str | Sequence[str] | None = None,
    slack: str | None = None,
    demand: float | None = None,
    zones: Any = None,
    ramps: Any = None,
    losses: Any = None,
    valve_origin: str | None = None,
) -> Result:
    """Solve or cost anyone's `settings`: a table, a result or a result.json.

    `claim` is a loss in MW, or a cost, to be held against the proved lower bound. `demand` and
    the options after it belong to economic systems.
    """
    model = Arguments(locals()).group(ModelOptions)
    # Imported here, so that an economic check does not wait for pandapower.
    if is_economic(case):
        from rpd.economic.verification import verify_economic

        refuse_given({"slack": slack}, "an economic system has no slack")
        if settings is None:
            raise InputError(
                "There is no dispatch to verify. Give a table of unit and p_mw; "
                "'rpd econ' shows the least possible cost."
            )
        return verify_economic(case, settings, demand, claim, model)

    from rpd.reactive.dispatch.verification import verify_settings

    model.refuse_for_network(demand)
    return verify_settings(case, settings, claim=claim, ignore=ignore, slack=slack)
