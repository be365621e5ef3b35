"""Units of measure that a table states in a row under its header, or in brackets in it."""

import re
from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

_MONEY = re.compile(
    r"^(us\$|[$€£¥₹₽]|usd|eur|gbp|chf|inr|rs|cny|rmb|jpy|rub|cad|aud|brl|r\$|zar|sek|nok|dkk|pln)"
)
_DASHES = {"", "-", "--", "\u2013", "\u2014"}
_NONE = _DASHES | {"1", "#", "no", "nr", "id", "n/a", "none"}
_LABELS = {"text", "name", "number", "index", "unit", "units"}
_POWER = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_REACTIVE = {"var": 1e-6, "kvar": 1e-3, "mvar": 1.0}
POWERS = _POWER | _REACTIVE
"""In MW or Mvar."""

_FACTORS: dict[str, dict[str, float]] = {
    "MW": _POWER,
    "MW/h": _POWER | {f"{unit}/h": factor for unit, factor in _POWER.items()},
    "Mvar": _REACTIVE,
    "pu": {"pu": 1.0, "factor": 1.0, "%": 0.01, "percent": 0.01},
    "h": {"h": 1.0, "min": 1 / 60, "s": 1 / 3600},
    "1/MW": {"1/mw": 1.0, "mw-1": 1.0, "1/kw": 1e3},
    "rad/MW": {"rad/mw": 1.0, "1/mw": 1.0, "mw-1": 1.0, "rad/kw": 1e3, "1/kw": 1e3},
    "$/h": {"$/h": 1.0, "$": 1.0},
    "$/MWh": {"$/mwh": 1.0, "$/mw": 1.0, "$/kwh": 1e3},
    "$/MW²h": {"$/mw2h": 1.0, "$/mw2": 1.0, "$/mwh2": 1.0, "$/kw2h": 1e6},
}
"""For each unit that rpd works in, the spellings that convert to it. $ is any currency."""
_SUFFIXES = {"mw": "MW", "mvar": "Mvar", "pu": "pu"}
_OTHER_UNITS = re.compile(
    r"[kmg](v|va|wh|wp)|ka|deg|°|utc|gmt|cet|local|date|time|datetime|[ymd/.\-]*t?hh:mm(:ss)?"
    r"|(yyyy|dd|mm)[ymd/.\-]+"
)


def spelling(unit: Any) -> str:
    """'[€/(MW² hr)]' as '$/mw2h'."""
    text = normalize("NFKC", str(unit)).casefold().replace("\u2212", "-")
    text = re.sub(r"[\s()\[\].*·^]", "", text.removeprefix("in "))
    text = re.sub(r"(hours?|hrs?)$", "h", text).replace("minutes", "min").replace("seconds", "s")
    text = _MONEY.sub("$", text)
    return re.sub(r"^(\$/[km]w2?)/h$", r"\1h", text)


def is_unit(cell: Any) -> bool:
    unit = spelling(cell)
    return any(unit in known for known in _FACTORS.values()) or bool(_OTHER_UNITS.fullmatch(unit))


def is_row_of_units(cells: Sequence[Any]) -> bool:
    """Whether a row holds mainly units, and nothing that could be a value."""
    if not all(isinstance(cell, str) for cell in cells):
        return False
    if all(spelling(cell) in _DASHES for cell in cells):
        return True
    stated = [cell for cell in cells if cell == "1" or spelling(cell) not in _NONE | _LABELS]
    units = sum(map(is_unit, stated))
    others = [cell for cell in stated if not is_unit(cell)]
    if any(re.search(r"\d", cell) and not re.search(r"\w/[^\W\d]", cell) for cell in others):
        return False
    return units > len(others)


def unit_of(column: str) -> str:
    """The unit that a column's name carries, or ''."""
    return _SUFFIXES.get(column.rpartition("_")[2], "")


def conversion(stated: str, wanted: str) -> float:
    """The factor from a stated unit to the wanted one, which is '' for a pure number."""
    unit = spelling(stated)
    factors = _FACTORS.get(wanted, {})
    if unit in _NONE | _LABELS:
        return 1.0
    if unit not in factors:
        remedy = f"Give the values in {wanted}." if wanted else "Give them without a unit."
        if wanted == "pu":
            remedy = "Give the values in per unit or in %."
        raise ValueError(f"values in '{stated}' cannot be used here. {remedy}")
    return factors[unit]
