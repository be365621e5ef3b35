"""The keys of tables in words and units, as in 'Loading, %' for `loading_percent`."""

import re

_UNITS = {
    "mw": "MW", "mvar": "Mvar", "mva": "MVA", "mwh": "MWh", "mvarh": "Mvarh", "kw": "kW",
    "kvar": "kvar", "kv": "kV", "ka": "kA", "pu": "pu", "percent": "%", "degree": "deg",
    "hours": "h",
}  # fmt: skip
_WORDS = {
    "vm": "voltage", "va": "angle", "vn": "rated voltage", "p": "P", "q": "Q", "dg": "DG",
    "pq": "PQ", "pv": "PV", "std": "deviation", "none": "no DG", "hv": "HV",
    "mv": "MV", "lv": "LV",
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
_IN_TEXTS = {
    "ext_grid": "external grid",
    "max_q_mvar": "its upper reactive limit",
    "min_q_mvar": "its lower reactive limit",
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
    if at_bus := re.fullmatch(r"(vm_pu)_(\d+)", key):
        return _qualified(at_bus[1], f"at bus {at_bus[2]}")
    if key.endswith("bus_name"):
        return {"from_bus_name": "from name", "to_bus_name": "to name"}.get(key, "bus name")
    *words, last = key.split("_")
    if words and last in _UNITS:
        return f"{' '.join(_WORDS.get(word, word) for word in words)}, {_UNITS[last]}"
    return " ".join(_WORDS.get(word, word) for word in (*words, last))


def in_words(text: str) -> str:
    """A text of rpd's own with words for its keys, as in 'reaches its upper reactive limit'."""
    return re.sub(r"\b[a-z]+(_[a-z]+)+\b", lambda key: _IN_TEXTS.get(key[0]) or term(key[0]), text)


def heading(key: str) -> str:
    text = term(key)
    return text if text == key and not _KEY.fullmatch(key) else text[:1].upper() + text[1:]


def _qualified(key: str, word: str) -> str:
    quantity, comma, unit = term(key).partition(", ")
    return f"{quantity} {word}{comma}{unit}"
