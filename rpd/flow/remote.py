"""Which plants hold a remote voltage at each point of a batch."""

from dataclasses import replace

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats
from rpd.flow.devices import RemoteGroups
from rpd.flow.model import PQ, PV, Batch


def regulating(remote: RemoteGroups, batch: Batch) -> Bools:
    """(points, plants). A PV plant that is not marked holds its own terminal instead.

    That is so where the regulated node is cut off, or is held by something else.
    """
    kind = batch.kind[:, remote.held]
    free = (kind == PQ) | ((kind == PV) & np.isin(remote.held, remote.plants))
    usable = free & np.isfinite(batch.target)
    return (batch.kind[:, remote.plants] == PV) & usable[:, remote.group]


def shares(remote: RemoteGroups, batch: Batch) -> Floats:
    """(points, plants): of its group's reactive power; zero for a plant that does not regulate."""
    if not remote:
        return np.empty((1, 0))
    share = regulating(remote, batch) * remote.share
    total = remote.total(share)[:, remote.group]
    return np.divide(share, total, out=share, where=total > 0)


def held_groups(remote: RemoteGroups, batch: Batch) -> Bools:
    """(points, groups): those whose node stands at its target."""
    return remote.total(regulating(remote, batch)) > 0


def floating(remote: RemoteGroups, batch: Batch) -> Bools:
    """(points, nodes): those whose voltage gives way to a reactive load there."""
    free = batch.kind == PQ
    if remote:
        held = held_groups(remote, batch)
        free = free.repeat(len(held) // len(free), axis=0)
        free[:, remote.held] &= ~held
    return free


def at_targets(remote: RemoteGroups, batch: Batch, voltage: Complexes) -> Complexes:
    """These voltages, with each regulated node at its target."""
    if not remote:
        return voltage
    held = held_groups(remote, batch)
    voltage = voltage.repeat(max(len(held) // len(voltage), 1), axis=0)
    now = voltage[:, remote.held]
    voltage[:, remote.held] = np.where(held, batch.target * np.exp(1j * np.angle(now)), now)
    return voltage


def with_terminals(remote: RemoteGroups, batch: Batch, start: Complexes) -> Batch:
    """The same points, in which the terminals of the regulating plants start as in `start`."""
    if not remote:
        return batch
    batch, nodes = batch.own("voltage"), remote.plants
    wanted = np.atleast_2d(start)[:, nodes]
    batch.voltage[:, nodes] = np.where(regulating(remote, batch), wanted, batch.voltage[:, nodes])
    return batch


def without_targets(batch: Batch) -> Batch:
    """The same points, with every plant holding its own terminal."""
    return replace(batch, target=np.full_like(batch.target, np.nan))
