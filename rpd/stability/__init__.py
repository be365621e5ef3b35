"""Voltage stability: modal analysis and the loading margin."""

from typing import Any

import rpd

__all__ = ["compare_dispatches", "loading_margin", "modal_analysis", "screen_contingencies"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rpd.stability' has no attribute {name!r}")
    return getattr(rpd, name)
