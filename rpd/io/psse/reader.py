"""A RAW or RAWX file as a pandapower net."""

from pathlib import Path
from typing import NamedTuple

import pandapower as pp

from rpd.io.pandapower.checks import check_network
from rpd.io.psse.conversion import to_net
from rpd.io.psse.raw import RawText
from rpd.io.psse.rawx import RawxText
from rpd.io.text import PathLike, decode, read_bytes

SOURCE = "_rpd_psse"
"""The key under which a net keeps its file. pandapower saves no key that starts with _."""


class Source(NamedTuple):
    name: str
    data: bytes


def read_psse(path: PathLike) -> pp.pandapowerNet:
    source = Source(str(path), read_bytes(path))
    net = to_net(parsed(decode(source.data, source.name)[0], source.name).file)
    check_network(net, name=source.name)
    net[SOURCE] = source
    return net


def parsed(text: str, name: str) -> RawText | RawxText:
    if Path(name).suffix.lower() == ".rawx":
        return RawxText(text, name)
    return RawText(text.removesuffix("\n").split("\n"), name)
