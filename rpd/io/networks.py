"""Network files of every kind as pandapower nets."""

from pathlib import Path

import pandapower as pp

from rpd.errors import InputError
from rpd.io.matpower.conversion import to_net
from rpd.io.matpower.reader import read_m, read_mat
from rpd.io.pandapower.checks import check_network
from rpd.io.pandapower.reader import read_pandapower_json
from rpd.io.text import PathLike


def read_network(path: PathLike) -> pp.pandapowerNet:
    """The network in a MATPOWER (.m, .mat) or pandapower (.json) file.

    Assumptions that the user should know of are in `net["rpd_notes"]`.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".m", ".mat"):
        return to_net(read_m(path) if suffix == ".m" else read_mat(path))
    if suffix == ".json":
        net = read_pandapower_json(path)
        check_network(net, name=str(path))
        return net
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: pickles are refused, because opening one can run any code. If you trust "
            "it, open it with pandapower.from_pickle and save it with pandapower.to_json."
        )
    raise InputError(
        f"{path}: a network is a MATPOWER (.m, .mat) or pandapower (.json) file. Open other "
        "formats with pandapower's converters, and save the net with pandapower.to_json."
    )
