"""`verify`: one door for checking a network's settings and an economic dispatch."""

from collections.abc import Sequence
from typing import Any

from rpd.core.options import OutageOptions
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.economic.catalogue import is_economic, is_matpower
from rpd.economic.options import ModelOptions
from rpd.errors import InputError, refuse_given
from rpd.io.documents import is_result_path, read_result


@study
def verify(
    case: Any,
    settings: Any = None,
    *,
    claim: float | None = None,
    ignore: str | Sequence[str] | None = None,
    slack: str | None = None,
    units: Any = None,
    secure: bool = False,
    outages: Any = None,
    q_limits: bool = False,
    area: Any = None,
    zone: Any = None,
    kv: Any = None,
    rating: str | None = None,
    confirm: int | None = None,
    jobs: int | None = None,
    demand: float | None = None,
    zones: Any = None,
    ramps: Any = None,
    losses: Any = None,
    valve_origin: str | None = None,
) -> Result:
    """Solve or cost anyone's `settings`: a table, a result or a result.json.

    `claim` is a loss in MW, or a cost, to be held against the proved lower bound. `units` is the
    table that a dispatch of active power was given. `secure` also checks the limits after
    `outages` or all of N-1, as a secure dispatch does. `demand` and the options after it belong
    to economic systems.
    """
    secure = secure or outages is not None
    arguments = Arguments(locals())
    model = arguments.group(ModelOptions)
    # Imported here, so that an economic check does not wait for pandapower.
    if is_economic(case) or (is_matpower(case) and (demand is not None or _of_econ(settings))):
        from rpd.economic.verification import verify_economic

        refuse_given({"slack": slack}, "an economic system has no slack")
        refuse_given({"units": units}, "an economic system is a table of units itself")
        asked = {"outages": outages, "secure": secure or None, "q_limits": q_limits or None}
        asked |= vars(arguments.group(OutageOptions)) | {"jobs": jobs}
        refuse_given(asked, "it concerns outages, which an economic system has none of")
        if settings is None:
            raise InputError(
                "There is no dispatch to verify. Give a table of unit and p_mw; "
                "'rpd econ' shows the least possible cost."
            )
        return verify_economic(case, settings, demand, claim, model)

    from rpd.reactive.dispatch.verification import verify_settings

    model.refuse_for_network(demand)
    return verify_settings(arguments)


def _of_econ(settings: Any) -> bool:
    if isinstance(settings, Result):
        return settings.kind == "econ"
    return is_result_path(settings) and read_result(settings)["kind"] == "econ"
