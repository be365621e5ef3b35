"""The keys of tables in words and units, as in 'Loading, %' for `loading_percent`."""

import re

_UNITS = {
    "mw": "MW", "mvar": "Mvar", "mva": "MVA", "mwh": "MWh", "mvarh": "Mvarh", "kw": "kW",
    "kvar": "kvar", "kv": "kV", "ka": "kA", "pu": "pu", "percent": "%", "degree": "deg",
    "hours": "h",
}  # fmt: skip
_WORDS = {
    "vm": "voltage", "va": "angle", "vn": "rated voltage", "p": "P", "q": "Q", "dg": "DG",
    "pq": "PQ", "pv": "PV", "std": "deviation", "none": "no DG",
}  # fmt: skip
_TERMS = {
    "alone_feasible": "feasible alone",
    "bound": "limit",
    "confirmed": "solved by pandapower",
    "cost": "cost per hour",
    "held_feasible": "feasible if held",
    "limit": "kind of limit",
    "min_eigenvalue": "critical eigenvalue",
    "mvar": "Mvar",
    "p_from_mw": "P at first bus, MW",
    "p_holm": "p after Holm",
    "p_value": "p-value",
    "percent_per_mvar": "voltage rise, % per Mvar",
    "q_from_mvar": "Q at first bus, Mvar",
    "seconds": "CPU time, s",
    "tap_pos": "tap position",
}
_KEY = re.compile(r"[a-z][a-z0-9_]+")  # others are words already


def term(key: str) -> str:
    """For the middle of a sentence, or for a cell."""
    if key in _TERMS or not _KEY.fullmatch(key):
        return _TERMS.get(key, key)
    if key.startswith("base_"):
        return _qualified(key.removeprefix("base_"), "before")
    if key.endswith("_against"):
        return _qualified(key.removesuffix("_against"), "(against)")
    if key.endswith("bus_name"):
        return {"from_bus_name": "from name", "to_bus_name": "to name"}.get(key, "bus name")
    *words, last = key.split("_")
    if words and last in _UNITS:
        return f"{' '.join(_WORDS.get(word, word) for word in words)}, {_UNITS[last]}"
    return " ".join(_WORDS.get(word, word) for word in (*words, last))


def heading(key: str) -> str:
    text = term(key)
    return text if text == key and not _KEY.fullmatch(key) else text[:1].upper() + text[1:]


def _qualified(key: str, word: str) -> str:
    quantity, comma, unit = term(key).partition(", ")
    return f"{quantity} {word}{comma}{unit}"
