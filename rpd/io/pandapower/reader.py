"""pandapower's JSON files, screened before pandapower sees them.

Such a file names Python modules and classes, which pandapower imports and calls. Here a file is
parsed as plain data first, and only tables, numbers, containers and curves are passed on.
"""

import json
from typing import Any

import pandapower as pp

from rpd.core.host import ignoring_warnings
from rpd.errors import InputError, listed
from rpd.io.documents import parse_json
from rpd.io.matpower.conversion import empty_net
from rpd.io.pandapower.checks import check_network
from rpd.io.pandapower.controllers import Controller, follow_regulation, turn_of
from rpd.io.text import PathLike, read_text

_NET = ("pandapower.auxiliary", "pandapowerNet")
_TABLES = {
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
}
_NUMBERS = [f"{kind}{bits}" for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)]
_VALUES = {
    *(("builtins", name) for name in ("tuple", "set", "frozenset", "complex")),
    *(("numpy", name) for name in ("array", "bool", "bool_", "intc", "longlong", *_NUMBERS)),
}
# Curves of reactive capability and of impedance by tap: points, and a kind of interpolation.
_CURVES = {
    ("pandapower.control.util.characteristic", f"{kind}Characteristic")
    for kind in ("", "Spline", "LogSpline")
}
# Controllers, graphs and shapes are not loaded. A controller's attributes are read as plain data.
_LEFT_OUT = ("pandapower", "networkx", "shapely", "geopandas", "geojson")
# pandapower hands a table's other keys to pandas.read_json as options.
_TABLE_KEYS = {
    *("_module", "_class", "_object", "orient", "dtype", "typ", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
}
_MAX_DEPTH = 100


def read_pandapower_json(path: PathLike) -> pp.pandapowerNet:
    """The net in a file written by `pandapower.to_json`, in the present format."""
    name = str(path)
    document = parse_json(read_text(path), name)
    if isinstance(document, dict) and "kind" in document and "format_version" in document:
        raise InputError(
            f"{name} is a result, not a network. Give the network.json beside it, "
            "or show the result with `rpd report`."
        )
    if isinstance(document, dict) and _signature(document) == _NET:
        document = document.get("_object")
        if isinstance(document, str):  # as pandapower 2.0 wrote it
            document = parse_json(document, name)
    if not isinstance(document, dict) or "bus" not in document:
        raise InputError(f"{name} is not a pandapower net. Save one with pandapower.to_json.")
    screen = _Screen(name)
    content, emptied = {}, []
    for key, value in document.items():
        if not key.startswith("_"):
            before = screen.left_out
            content[key] = screen.clean(value, key)
            if screen.left_out > before:
                emptied.append(key)
    net = _load(content, emptied, name)
    notes = net.get("rpd_notes")
    net["rpd_notes"] = [str(note) for note in notes] if isinstance(notes, list) else []
    if (
        "controller" in emptied
        and (controllers := _controllers(document["controller"])) is not None
    ):
        emptied.remove("controller")
        check_network(net, name=name)
        net["rpd_notes"] += follow_regulation(net, controllers)
    if tables := [key for key in emptied if not key.endswith("geodata")]:
        net["rpd_notes"].append(
            f"The Python objects in the file's {listed(tables)} table were not loaded. "
            "Taps, steps and set-points are as saved."
        )
    return net


def _controllers(table: Any) -> list[Controller] | None:
    """Those in service, from a table that has passed the screen; None if it has another layout."""
    try:
        cells, found = json.loads(table["_object"]), []
        for index, values in zip(cells["index"], cells["data"], strict=True):
            row = dict(zip(cells["columns"], values, strict=True))
            attributes = dict(_plain(row["object"]))
            if row["in_service"]:
                turn = turn_of(_plain(row.get("level")), _plain(row.get("order")))
                found.append(Controller(index, *_signature(row["object"]), attributes, turn))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return None
    return found


def _plain(value: Any) -> Any:
    """The lists, numbers and texts that stand for pandapower's, numpy's and pandas' objects."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_object" not in value:
        return {key: _plain(item) for key, item in value.items()}
    content = value["_object"]
    if isinstance(content, str) and content.startswith("{"):
        content = json.loads(content)
    return _plain(content.get("data") if value.get("_class") == "Series" else content)


def _signature(value: dict[str, Any]) -> tuple[str, str]:
    return str(value.get("_module")), str(value.get("_class"))


class _Screen:
    """Rebuilds a document from the parts that are safe to load."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.left_out = 0

    def clean(self, value: Any, key: str, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            raise InputError(f"{self.name}: '{key}' is nested too deeply. Remove it.")
        if isinstance(value, list):
            return [self.clean(v, key, depth + 1) if type(v) in (dict, list) else v for v in value]
        if not isinstance(value, dict):
            return value
        if "_module" not in value and "_class" not in value:
            return {k: self.clean(v, key, depth + 1) for k, v in value.items()}
        module, kind = signature = _signature(value)
        content = value.get("_object")
        if signature in _TABLES:
            if not isinstance(content, str) or not value.keys() <= _TABLE_KEYS:
                raise InputError(f"{self.name}: the table '{key}' is damaged. Save the net again.")
            cells = self.clean(parse_json(content, f"{self.name}, table '{key}'"), key, depth + 1)
            options = {k: self.clean(v, key, depth + 1) for k, v in value.items() if k[0] != "_"}
            if not isinstance(cells, dict | list):
                raise InputError(f"{self.name}: the table '{key}' is damaged. Save the net again.")
            # Written afresh, so that pandas cannot read in the text what we did not.
            return {"_module": module, "_class": kind, "_object": json.dumps(cells), **options}
        if signature in _VALUES:
            return {
                "_module": module,
                "_class": kind,
                "_object": self.clean(content, key, depth + 1),
            }
        if signature in _CURVES:
            fields = json.dumps(self._attributes(content, key, depth))
            return {"_module": module, "_class": kind, "_object": fields}
        if module.split(".")[0] == "pandas" and kind.endswith("Index"):
            return self.clean(content, key, depth + 1)
        if module.split(".")[0] in _LEFT_OUT:
            self._attributes(content, key, depth)  # a foreign object is refused even here
            self.left_out += 1
            return None
        raise InputError(
            f"{self.name}: '{key}' names the Python object {module[:80]}.{kind[:80]}, which is "
            "not part of pandapower; loading it could run any code. Remove it from the net "
            "and save the net again."
        )

    def _attributes(self, content: Any, key: str, depth: int) -> Any:
        """An object's screened attributes, which are stored as JSON text."""
        if isinstance(content, str) and content.startswith("{"):
            content = parse_json(content, f"{self.name}, table '{key}'")
        elif isinstance(content, str):
            return None
        return self.clean(content, key, depth + 1)


def _load(content: dict[str, Any], emptied: list[str], name: str) -> pp.pandapowerNet:
    # The blank net's format version must not pass for that of an older file that states none.
    content.setdefault("format_version", content.get("version"))
    text = json.dumps({"_module": _NET[0], "_class": _NET[1], "_object": content})
    blank = empty_net()
    try:
        with ignoring_warnings():
            net = pp.from_json_string(text, empty_dict_like_object=empty_net())
            for key in emptied:
                if net[key] is None:
                    net[key] = blank.get(key)
                    if net[key] is None:
                        del net[key]
                elif "object" in getattr(net[key], "columns", ()):
                    net[key] = net[key].iloc[:0]
            pp.convert_format(net)
            # Conversion makes `parallel` unsigned, which spoils the -1 of a MATPOWER transformer.
            if (net.trafo.parallel == 2**32 - 1).any():
                net.trafo["parallel"] = net.trafo.parallel.astype("int64").replace(2**32 - 1, -1)
    except Exception as error:  # pandapower and pandas raise whatever a damaged table leads to
        raise InputError(
            f"{name} cannot be loaded by pandapower {pp.__version__} ({str(error)[:300]}). "
            "Save it again with pandapower.to_json."
        ) from None
    return net
