"""Loading a case from whatever the user has: a name, a file or a net."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandapower as pp

from rpd.core.notes import INFORMING, Info
from rpd.core.study import state_point, study
from rpd.errors import InputError, did_you_mean
from rpd.grid.case import Case, prepare
from rpd.grid.copies import copy_net
from rpd.grid.elements import CONTROL_FLAG, Net, flags
from rpd.grid.totals import operating_point
from rpd.grid.units import DG, add_units
from rpd.io.catalogue import DATA, bundled
from rpd.io.networks import read_network
from rpd.io.pandapower.checks import check_network
from rpd.io.pandapower.controllers import follow_regulation
from rpd.io.setups.apply import apply_setup
from rpd.io.setups.schema import read_setup
from rpd.io.setups.unused_entries import AppliedEntry, post_outage_notes

CaseLike: TypeAlias = "str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Case | Net"

_TAPS_ASSUMED = (
    "MATPOWER data has no tap ranges: transformers with an off-nominal ratio may move from "
    "0.9 to 1.1 in steps of 0.0125."
)
_SHUNTS_ASSUMED = Info("MATPOWER data has no shunt steps: its shunts stay fixed.")


@study
def load_case(case: CaseLike, *, dg: Iterable[DG] = ()) -> Case:
    """A bundled case, a network file, a set-up file, a pandapower net or a Case, as a new Case.

    A list of files is one CGMES model. `dg` adds generators to it.
    The argument itself is never changed.
    """
    if isinstance(case, Case):
        check_network(case.net)
        loaded = case.copy()
        loaded = loaded.noting(*follow_regulation(loaded.net))
    elif isinstance(case, pp.pandapowerNet):
        check_network(case)
        loaded = _of_net(str(case.name or "network"), copy_net(case))
    elif isinstance(case, str | os.PathLike):
        entries: list[AppliedEntry] = []
        loaded = replace(_read(_find(os.fspath(case), Path()), (), entries), name=os.fspath(case))
        loaded = loaded.noting(*post_outage_notes(loaded, entries))
    elif isinstance(case, list | tuple) and case and all(map(_is_path, case)):
        loaded = _of_net(os.fspath(case[0]), read_network(case[0], case[1:]))
    else:
        raise InputError(
            f"case: a {type(case).__name__} is no case. Give a name, a file or a pandapower net."
        )
    add_units(loaded.net, dg)
    loaded = prepare(loaded)
    state_point(loaded.net, operating_point(loaded.net))
    return loaded


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _find(name: str, folder: Path) -> Path:
    cases = bundled()
    if name in cases:
        return cases[name]
    path = folder / name
    if not path.suffix and not os.path.exists(path):  # noqa: PTH110 (Path.exists can raise)
        raise InputError(
            f"'{name}' is neither a bundled case nor a file.{did_you_mean(name, cases)} "
            "'rpd cases' lists the bundled ones."
        )
    return path


def _read(
    path: Path,
    parents: tuple[Path, ...],
    entries: list[AppliedEntry],
    boundary: Sequence[Path] = (),
) -> Case:
    """`entries` gains those of a set-up, and of the set-ups that it builds on."""
    if path.suffix.lower() != ".toml":
        net = read_network(path, boundary)
        if path.parent == DATA:
            net["rpd_notes"] = []  # their README has these remarks, once
        return _of_net(path.name, net)
    setup = read_setup(path)
    if path.resolve() in parents:
        raise InputError(f"{path.name}: its 'network' leads back to itself. Name a network file.")
    try:
        boundary = boundary or [path.parent / name for name in setup.boundary]
        network = _find(setup.network, path.parent)
        base = _read(network, (*parents, path.resolve()), entries, boundary)
    except InputError as error:
        raise InputError(f"{path.name}, network: {error}") from None
    stated = {_TAPS_ASSUMED: setup.taps, _SHUNTS_ASSUMED: setup.shunts}
    assumed = tuple(note for note in base.control_notes if not stated[note])
    return apply_setup(replace(base, control_notes=assumed), setup, path.name, entries)


def _of_net(name: str, net: Net) -> Case:
    informing = net.get(INFORMING) if isinstance(net.get(INFORMING), list) else ()
    notes = (Info(text) if text in informing else text for text in net.get("rpd_notes") or ())
    case = Case(name=name, net=net, notes=tuple(notes))
    case = case.noting(*follow_regulation(net))
    from_matpower = any("matpower_branch" in net[table] for table in ("line", "trafo"))
    if not from_matpower or CONTROL_FLAG in net.shunt:
        return case
    net.shunt[CONTROL_FLAG] = 0.0
    assumed = {_TAPS_ASSUMED: flags(net.trafo, "tap_max").any(), _SHUNTS_ASSUMED: len(net.shunt)}
    return replace(case, control_notes=tuple(note for note in assumed if assumed[note]))
