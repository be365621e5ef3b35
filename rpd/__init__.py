"""Power-system studies on pandapower, with answers that can be checked."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use: pandapower takes seconds to load, and not every study needs it.
_HOMES = {
    "Case": "rpd.grid.case",
    "InputError": "rpd.errors",
    "NoSolutionError": "rpd.errors",
    "RpdError": "rpd.errors",
    "DG": "rpd.grid.units",
    "compare_dg": "rpd.dg.compare",
    "compare_dispatches": "rpd.contingency.comparison",
    "compare_methods": "rpd.general.comparison",
    "economic_dispatch": "rpd.economic.dispatch",
    "file_encoding": "rpd.io.text",
    "hosting_capacity": "rpd.dg.hosting",
    "load_case": "rpd.io.cases",
    "load_result": "rpd.report.store",
    "loading_margin": "rpd.stability.margin",
    "modal_analysis": "rpd.stability.modal",
    "power_flow": "rpd.flow.study",
    "reactive_dispatch": "rpd.reactive.dispatch.study",
    "reactive_schedule": "rpd.reactive.schedule.study",
    "reactive_support": "rpd.reactive.support.study",
    "scenario_risk": "rpd.reactive.scenarios.study",
    "screen_contingencies": "rpd.contingency.study",
    "site_dg": "rpd.dg.siting",
    "time_series": "rpd.timeseries.study",
    "verify": "rpd.general.verification",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "optimize":
        return import_module("rpd.optimize")
    if name not in _HOMES:
        raise AttributeError(f"module 'rpd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "optimize"]
