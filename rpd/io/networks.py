"""Network files of every kind as pandapower nets."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandapower as pp

from rpd.errors import InputError
from rpd.io.cgmes.archives import XML_SUFFIXES
from rpd.io.cgmes.reader import read_cgmes
from rpd.io.matpower.conversion import to_net
from rpd.io.matpower.reader import read_m, read_mat
from rpd.io.pandapower.checks import check_network
from rpd.io.pandapower.reader import read_pandapower_json
from rpd.io.psse.reader import read_psse
from rpd.io.text import PathLike
from rpd.io.ucte.reader import read_ucte


def read_network(path: PathLike, more: Sequence[PathLike] = ()) -> pp.pandapowerNet:
    """The network in a file of any format. `more` are further files of a CGMES model.

    Assumptions that the user should know of are in `net["rpd_notes"]`.
    """
    suffix = Path(path).suffix.lower()
    if is_cgmes(path):
        return _checked(read_cgmes([path, *more]), path)
    if more:
        raise InputError(f"{path} is no CGMES model, so it takes no further files. Give it alone.")
    if suffix in (".uct", ".ucte"):
        return _checked(read_ucte(path), path)
    if suffix in (".m", ".mat"):
        return to_net(read_m(path) if suffix == ".m" else read_mat(path))
    if suffix in (".raw", ".rawx"):
        return read_psse(path)
    if suffix == ".json":
        return _checked(read_pandapower_json(path), path)
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: pickles are refused, because opening one can run any code. If you trust "
            "it, open it with pandapower.from_pickle and save it with pandapower.to_json."
        )
    raise InputError(
        f"{path}: a network is a MATPOWER (.m, .mat), pandapower (.json), PSS/E (.raw, .rawx), "
        "CGMES (.zip or a folder) or UCTE (.uct) file. Open other formats with pandapower's "
        "converters, and save the net with pandapower.to_json."
    )


def is_cgmes(path: PathLike) -> bool:
    is_folder = os.path.isdir(os.path.expanduser(path))  # noqa: PTH111, PTH112 (Path's can raise)
    return is_folder or Path(path).suffix.lower() in (".zip", *XML_SUFFIXES)


def _checked(net: pp.pandapowerNet, path: PathLike) -> pp.pandapowerNet:
    check_network(net, name=str(path))
    return net
