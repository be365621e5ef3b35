"""The sections of a RAW file and the fields of their records, by revision, under RAWX's names."""

from functools import cache
from typing import TypeAlias

REVISIONS = range(30, 37)
RAWX_REVISION = 35
"""The revision whose fields a new table of a RAWX file gets."""

Layout: TypeAlias = tuple[tuple[str, ...], ...]
"""The fields on each line of a record."""

TITLES = {
    "caseid": "case identification",
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "voltagedroop": "voltage droop control",
    "generator": "generator",
    "swdratset": "switching device rating set",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "loadtype": "load type",
    "interface": "interface",
    "interfaceelement": "interface element",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switching device",
    "subterm": "substation terminal",
    "ntermdcconv": "multi-terminal converter",
    "ntermdcbus": "multi-terminal DC bus",
    "ntermdclink": "multi-terminal DC link",
}
PARTS = {
    "sub": ("subnode", "subswd", "subterm"),
    "ntermdc": ("ntermdcconv", "ntermdcbus", "ntermdclink"),
}
"""What RAWX has in tables of their own, and RAW within the records of a section."""
_FIRST_REVISION = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}
_FIRST_REVISION |= dict.fromkeys(
    ("voltagedroop", "swdratset", "loadtype", "interface", "interfaceelement"), 36
)
_OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"


def sections(revision: int) -> list[str]:
    """In the order of a RAW file."""
    others = {"caseid", *(part for parts in PARTS.values() for part in parts)}
    names = [n for n in TITLES if revision >= _FIRST_REVISION.get(n, 0) and n not in others]
    if revision == 30:
        names.remove("swshunt")
        names.insert(names.index("impcor"), "swshunt")
    return names


@cache
def layout(section: str, revision: int) -> Layout:
    """Of a section that is only counted, one field."""
    return tuple(tuple(line.split()) for line in _lines(section, revision))


def _lines(section: str, revision: int) -> list[str]:
    if section == "transformer":
        return [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *(_winding(winding, revision) for winding in (1, 2, 3)),
        ]
    if section == "twotermdc":
        line = "name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc"
        return [line, *(_line_commutated(end, revision) for end in "ri")]
    if section == "vscdc":
        return [f"name mdc rdc {_OWNERS}", *(_voltage_sourced(end, revision) for end in "12")]
    if section == "facts":
        return [
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner "
            f"set1 set2 vsref fcreg {'nreg mname' if revision >= 35 else 'mname nreg'}"
        ]
    device_ratings = "rsetnam" if revision >= 36 else _ratings("", revision)
    one_line = {
        "caseid": "ic sbase rev xfrrat nxfrat basfrq",
        "bus": _bus(revision),
        "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm "
        "loadtype name",
        "fixshunt": "ibus shntid stat gl bl name",
        "swdratset": f"name description {_ratings('', revision)}",
        "generator": _generator(revision),
        "acline": _branch(revision),
        "sysswd": f"ibus jbus ckt xpu {device_ratings} stat nstat met stype name",
        "area": "iarea isw pdes ptol arname",
        "impcor": "itable tap refact imfact",  # one point of a table, as in RAWX
        "ntermdc": "name nconv ndcbs ndcln mdc vconv vcmod vconvn",
        "ntermdcconv": "ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg "
        "cnvcod",
        "ntermdcbus": "idc ib area zone dcname idc2 rgrnd owner",
        "ntermdclink": f"idc jdc dcckt {'met' if revision >= 31 else ''} rdc ldc",
        "subnode": "inode name ibus stat vm va",
        "subswd": f"inode jnode swdid name type stat nstat xpu {device_ratings}",
        "subterm": "ibus inode type eqid jbus kbus",  # as in RAWX: RAW has the id last
        "zone": "izone zoname",
        "swshunt": _switched_shunt(revision),
    }
    return [one_line.get(section, "name")]


def _ratings(prefix: str, revision: int) -> str:
    return " ".join(f"{prefix}rate{k}" for k in range(1, 13 if revision >= 34 else 4))


def _bus(revision: int) -> str:
    if revision == 30:
        return "ibus name baskv ide gl bl area zone vm va owner"
    return "ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"


def _generator(revision: int) -> str:
    machine = "mbase zr zx rt xt gtap stat rmpct pt pb"
    if revision >= 35:
        last = "droopname name" if revision >= 36 else ""
        return f"ibus machid pg qg qt qb vs ireg nreg {machine} baslod {_OWNERS} wmod wpf {last}"
    return f"ibus machid pg qg qt qb vs ireg {machine} {_OWNERS} wmod wpf nreg"


def _branch(revision: int) -> str:
    name, metered = "name" if revision >= 34 else "", "met" if revision >= 31 else ""
    ratings = _ratings("", revision)
    return f"ibus jbus ckt rpu xpu bpu {name} {ratings} gi bi gj bj stat {metered} len {_OWNERS}"


def _winding(number: int, revision: int) -> str:
    control = "rma# rmi# vma# vmi# ntp# tab# cr# cx# cnxa#"
    control = f"node# {control}" if revision >= 35 else f"{control} node#"
    fields = f"windv# nomv# ang# {_ratings('wdg#', revision)} cod# cont# {control}"
    return fields.replace("#", str(number))


def _line_commutated(end: str, revision: int) -> str:
    rest = "nd if it id xcap" if revision >= 35 else "if it id xcap nd"
    fields = f"ip nb anmx anmn rc xc ebas tr tap tmx tmn stp ic {rest}"
    return " ".join(field + end for field in fields.split())


def _voltage_sourced(end: str, revision: int) -> str:
    rest = "nreg rmpct" if revision >= 35 else "rmpct nreg"
    fields = f"ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg {rest}"
    return " ".join(field + end for field in fields.split())


def _switched_shunt(revision: int) -> str:
    if revision >= 35:
        blocks = " ".join(f"s{k} n{k} b{k}" for k in range(1, 9))
        blocks = f"name {blocks}" if revision >= 36 else blocks
        return f"ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit {blocks}"
    blocks = " ".join(f"n{k} b{k}" for k in range(1, 9))
    status = "adjm stat" if revision >= 32 else ""
    return f"ibus modsw {status} vswhi vswlo swreg rmpct rmidnt binit {blocks} nreg"
