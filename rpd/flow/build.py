"""Builds the evaluator's model of a net."""

from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow.extract import InternalModel
from rpd.flow.model import Attached, Batch, Model
from rpd.flow.reference.runpp import zip_shares
from rpd.grid.dc_links import dc_links, is_converter
from rpd.grid.elements import (
    DG_TYPE,
    LOADS,
    Net,
    flags,
    numbers,
    rated_tables,
    rows_of,
)
from rpd.grid.power import present_shunt_powers, rated_power
from rpd.grid.ratings import RATED_ENDS, SIZES, UNRATED, end_shares, has_emergency_rating
from rpd.grid.sources import capabilities, voltage_sources


def build_model(net: Net, internal: InternalModel) -> Model:
    node_of = pd.Series(internal.bus_node, index=net.bus.index)
    live = internal.bus_node >= 0
    size, base = len(internal.kind), float(net.sn_mva)

    sources = voltage_sources(net)
    sources["node"] = node_of[sources.bus].to_numpy()
    for row in np.flatnonzero(internal.branches.element == "ssc"):
        own = (sources.element == "ssc") & (sources["index"] == internal.branches["index"][row])
        sources.loc[own, "node"] = internal.ends[row, 1]
    sources = sources[sources.node >= 0].reset_index(drop=True)
    q_min, q_max = summed_limits(sources, size) / base

    powers = _powers(net, node_of)
    current, load_shunt = np.zeros((2, size), complex)
    np.add.at(current, powers.node, powers.current)
    np.add.at(load_shunt, powers.node, powers.shunt)
    point = Batch(
        kind=internal.kind[None],
        voltage=internal.voltage[None],
        injection=(internal.injection + current + load_shunt.conj())[None],
        current=current[None],
        shunt=(internal.shunt + load_shunt)[None],
        q_min=q_min[None],
        q_max=q_max[None],
        branches=np.empty((1, 0), np.int64),
        stamps=np.empty((1, 0, 4), complex),
    )

    rated, branch_rated, per_rating, apparent = _ratings(net, internal)
    return Model(
        base_mva=base,
        base=point,
        buses=net.bus.index.to_numpy(dtype=np.int64)[live],
        bus_node=internal.bus_node[live],
        ends=np.ascontiguousarray(internal.ends),
        stamps=internal.stamps,
        branches=internal.branches[["element", "index"]],
        windings=internal.branches.winding.to_numpy(dtype=np.int64),
        counted=~internal.branches.element.isin(["xward", "ssc"]).to_numpy(),
        dc_links=dc_links(net),
        rated=rated,
        branch_rated=branch_rated,
        per_rating=per_rating,
        apparent=apparent,
        sources=sources,
        powers=powers,
        attached=_attached(net, node_of, powers, sources),
        capabilities={
            (element, index): curve
            for element in ("gen", "sgen")
            for index, curve in capabilities(net, element).items()
            if (element, index) in powers.index
        },
        circuits={
            (element, int(index)): int(count)
            for element in ("line", "trafo")
            for index, count in net[element].parallel[net[element].parallel >= 2].items()
        },
    )


def summed_limits(sources: pd.DataFrame, size: int) -> Floats:
    """(2, nodes): the least and most Mvar of each node's sources; infinite where it has none."""
    node = sources.node.to_numpy()
    sums = [np.bincount(node, sources[column], size) for column in ("min_q_mvar", "max_q_mvar")]
    return np.where(np.bincount(node, minlength=size), sums, [[-np.inf], [np.inf]])


def _attached(
    net: Net, node_of: pd.Series, powers: pd.DataFrame, sources: pd.DataFrame
) -> Attached:
    elements, nodes = powers.index.tolist(), powers.node.tolist()
    shares = [powers[["injection", "current", "shunt"]].to_numpy(complex)]

    def add(kind: str, index: ArrayLike, node: ArrayLike, fed: ArrayLike, drawn: ArrayLike) -> None:
        """`fed` is constant power and `drawn` that of an impedance, in MW and Mvar."""
        index, node, fed, drawn = np.broadcast_arrays(index, node, fed, drawn)
        elements.extend((kind, own) for own in index[node >= 0].tolist())
        nodes.extend(node[node >= 0].tolist())
        shares.append(np.column_stack([fed, 0 * fed, drawn.conj()])[node >= 0] / net.sn_mva)

    banks, wards = (table[flags(table, "in_service")] for table in (net.shunt, net.ward))
    add("shunt", banks.index, node_of[banks.bus], 0, present_shunt_powers(net, banks))
    ps, qs, pz, qz = (numbers(wards, name) for name in ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"))
    add("ward", wards.index, node_of[wards.bus], -ps - 1j * qs, pz + 1j * qz)
    for (kind, index), bus, fed in chain(*dc_links(net).values()):
        if kind == "dcline":
            add(kind, [index], node_of[bus], fed, 0)
    for kind, index, node in rows_of(sources, "element", "index", "node"):
        if kind not in ("gen", "dcline"):
            add(kind, [index], node, 0, 0)
    return Attached(elements, np.array(nodes, np.int64), np.vstack(shares))


def _powers(net: Net, node_of: pd.Series) -> pd.DataFrame:
    """What each load and generator adds to its node, so that it can be scaled or taken out."""
    parts = []
    for element in (*LOADS, "sgen", "gen", "storage"):
        table, sign = net[element], 1 if element in ("sgen", "gen") else -1
        power = sign * rated_power(table, element) / net.sn_mva
        p, q = power.real, power.imag
        i_p, i_q, z_p, z_q = zip_shares(net) if element == "load" else np.zeros((4, len(table)))
        current, impedance = -(p * i_p + 1j * q * i_q), -(p * z_p + 1j * q * z_q)
        node = node_of[table.bus].to_numpy()
        part = {
            "element": np.full(len(table), element, dtype=object),
            "index": table.index.to_numpy(dtype=int),
            "node": node,
            "injection": p + 1j * q + current + impedance,
            "current": current,
            "shunt": impedance.conj(),
            "own": sign * power * net.sn_mva,
            # What one MW, as the real part, and one Mvar, as the imaginary part, add to the three.
            "per_injection": sign * (1 - i_p - z_p + 1j * (1 - i_q - z_q)) / net.sn_mva,
            "per_current": -sign * (i_p + 1j * i_q) / net.sn_mva,
            "per_shunt": -sign * (z_p - 1j * z_q) / net.sn_mva,
            "dg": (table.reindex(columns=["type"]).type.to_numpy(object, na_value="") == DG_TYPE)
            | (element == "sgen"),
            "converter": is_converter(table),
            "max_p_mw": numbers(table, "max_p_mw"),
        }
        kept = flags(table, "in_service") & (node >= 0)
        parts.append({name: values[kept] for name, values in part.items()})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns).set_index(["element", "index"])


def _ratings(net: Net, internal: InternalModel) -> tuple[pd.DataFrame, Ints, Floats, Bools]:
    branches = internal.branches
    end_kv = internal.node_kv[internal.ends]
    size: Floats
    mva = np.full((len(branches), 2), np.inf)  # the rated current, as power at 1 pu
    apparent = np.zeros(len(branches), bool)
    branch_rated = np.full(len(branches), -1)
    rated: list[tuple[str, int, int, int, float]] = []
    for element in (*rated_tables(net), "switch"):
        if not (rows := np.flatnonzero(branches.element == element)).size:
            continue
        table = net[element].loc[branches["index"].iloc[rows]]
        share = numbers(table, "parallel", 1) * numbers(table, "df", 1)
        own = end_shares(net, element)[net[element].index.get_indexer(table.index)]
        if element in ("line", "switch"):
            size = numbers(table, SIZES[element], 0) * share
            mva[rows] = np.sqrt(3) * size[:, None] * end_kv[rows]
        elif element == "impedance":
            size = numbers(table, "rating_mva", 0) * share
            mva[rows] = size[:, None]
        elif element == "trafo":
            size = numbers(table, "sn_mva") * share
            mva[rows] = size[:, None] * end_kv[rows] / table[["vn_hv_kv", "vn_lv_kv"]].to_numpy()
        else:
            winding, each = branches.winding.iloc[rows].to_numpy(int), np.arange(len(rows))
            size = table[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]].to_numpy(float)[each, winding]
            kv = table[["vn_hv_kv", "vn_mv_kv", "vn_lv_kv"]].to_numpy(float)[each, winding]
            outer = np.minimum(winding, 1)
            mva[rows, outer] = size * end_kv[rows, outer] / kv
            own = np.where(np.isfinite(mva[rows]), own[each, winding, None], np.inf)
        apparent[rows] = in_mva = flags(table, "rating_is_mva")
        # A rating in MVA is the same at both ends, whatever their rated voltages.
        same = mva[rows, 0] if element in ("line", "switch") else size
        mva[rows[in_mva]] = same[in_mva, None]
        mva[rows] = np.where(mva[rows] > 0, mva[rows], np.inf) * own
        size = np.where(size > 0, size, np.inf) * own.min(axis=1)

        limit = numbers(table, "max_loading_percent", 100)
        known = (size < UNRATED) & ((limit > 0) | has_emergency_rating(table))
        limit[limit <= 0] = np.inf
        first, *_, last = RATED_ENDS[element]
        places: dict[int, int] = {}
        cells = zip(rows, table.index, table[first], table[last], limit, known, strict=True)
        for row, index, bus, to_bus, percent, is_rated in cells:
            if is_rated and index not in places:
                places[index] = len(rated)
                rated.append((element, index, int(bus), int(to_bus), percent))
            branch_rated[row] = places.get(index, -1)

    per_rating = np.zeros_like(mva)
    np.divide(net.sn_mva, mva, out=per_rating, where=(branch_rated >= 0)[:, None] & (mva > 0))
    columns = ["element", "index", "bus", "to_bus", "max_loading_percent"]
    return pd.DataFrame(rated, columns=columns), branch_rated, per_rating, apparent
