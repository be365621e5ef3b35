"""A RAW or RAWX file as a pandapower net."""

import re
from pathlib import Path
from typing import NamedTuple

import pandapower as pp

from rpd.errors import InputError, listed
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
    text = decode(source.data, source.name)[0]
    try:
        net = to_net(parsed(text, source.name).file)
    except InputError:
        if blanks := _stray_blank_lines(text, source.name):
            raise InputError(
                f"{source.name}, line {listed(blanks)}: a blank line within a record stands for a "
                "line of defaults, and the lines after it then do not fit. Remove it."
            ) from None
        raise
    check_network(net, name=source.name)
    net[SOURCE] = source
    return net


def _stray_blank_lines(text: str, name: str) -> list[int]:
    """The blank lines within records, if the file can be read without them.

    Such a line counts as one of its record's, so the fault shows only further on.
    """
    if Path(name).suffix.lower() == ".rawx" or not re.search(r"\n[ \t]*\n", text):
        return []
    try:
        raw = RawText(text.removesuffix("\n").split("\n"), name, blanks_count=False)
        to_net(raw.file)
    except InputError:
        return []
    return raw.blanks


def parsed(text: str, name: str) -> RawText | RawxText:
    if Path(name).suffix.lower() == ".rawx":
        return RawxText(text, name)
    return RawText(text.removesuffix("\n").split("\n"), name)
