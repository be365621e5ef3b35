"""Outages as a list states them, before they are found in a network."""

from dataclasses import dataclass, field

from rpd.grid.dc_links import CONVERTER_TABLES, DC_SECTIONS
from rpd.grid.elements import LOADS
from rpd.grid.regions import Region

BRANCHES = ("line", "trafo", "trafo3w", "impedance")
GENERATORS = ("gen", "sgen", "ext_grid")
KINDS = (*BRANCHES, *GENERATORS, *LOADS, "shunt", "ward", "dcline", "switch", "bus")
"""The tables whose elements can be taken out."""
GROUPS = {
    "all": BRANCHES + GENERATORS,
    "branches": BRANCHES,
    "lines": ("line", "impedance"),
    "transformers": ("trafo", "trafo3w"),
    "generators": GENERATORS,
    "loads": LOADS,
    "shunts": ("shunt",),
    "buses": ("bus",),
    "dclines": ("dcline",),
    "switches": ("switch",),
}
"""Words that stand for every single outage of these elements."""


@dataclass(frozen=True)
class ElementSpec:
    """One element of one of these kinds. It meets each of the other fields that is given."""

    kinds: tuple[str, ...]
    index: int | None = None
    buses: tuple[int, ...] = ()
    all_circuits: bool = False
    """Of an element that stands for several in parallel. Otherwise one of them goes out."""
    circuit: str | None = None
    """Or the id of a machine, load or shunt."""
    label: str | None = None
    """Its name in the net."""
    winding: int | None = None
    """The bus of the one winding of a three-winding transformer that goes out."""
    sections: tuple[str, ...] = ()
    """Of a RAW file, in which it is or would be: see `Inventory.section`."""
    every: bool = False
    """All elements that match go out."""
    where: str = field(default="", compare=False)
    """Its place, if that is not the outage's."""


FIXED_SHUNT = ElementSpec(("shunt",), sections=("fixshunt", "bus"))  # "bus" in revision 30
SWITCHED_SHUNT = ElementSpec(("shunt", "gen"), sections=("swshunt",))
ANY_SHUNT = ElementSpec(SWITCHED_SHUNT.kinds, sections=(*FIXED_SHUNT.sections, "swshunt"))
DC_LINK = ElementSpec(("dcline", *CONVERTER_TABLES), sections=DC_SECTIONS)


@dataclass(frozen=True)
class OutageSpec:
    """Elements that go out together, or else one of `GROUPS`."""

    where: str
    """The place to name in an error."""
    parts: tuple[ElementSpec, ...] = ()
    group: str | None = None
    name: str = ""
    standing: bool = False
    """It is from a list that serves many states of a grid, so an element may be out already."""
    members: ElementSpec | None = None
    """For a group: its kinds and sections, in place of those in `GROUPS`."""
    within: Region | None = None
    """For a group: only the elements with all their buses here."""
    ties: bool = False
    """Instead, only those with some buses `within` and some not."""
    skipped: tuple[ElementSpec, ...] = ()
    """For a group: not these."""
