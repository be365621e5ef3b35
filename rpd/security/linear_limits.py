"""Limits after outages, linearised in the controls.

They keep a program as small as the intact network, however many outages there are. Each is exact
where it is taken, so that solving and linearising in turn converges on the true limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.limits import Limits
from rpd.flow.slopes import limit_slopes
from rpd.security.assessment import OUTAGES_PER_LIMIT, Assessment, assess
from rpd.security.requirement import ControlledNetwork, Requirement
from rpd.security.states import State

OUTAGE_PRICE = 1e3
"""What a program pays per unit of a violation after an outage. The intact network's costs more."""
NEARLY_PU = 2e-3
"""A linearised limit that is this near counts as binding."""
_NEGLIGIBLE = {False: 1e-3, True: 1e-2}
"""The share of a row's largest term below which a term is dropped, in a small and a large network.
More keeps the program sparser, and costs rounds."""
_NEAR_PU, _NEAR_REACTIVE_PU = 0.02, 0.1
"""A limit this near is linearised. More rows make for fewer rounds, and slower ones."""


@dataclass(frozen=True)
class LinearLimits:
    """`slopes @ controls <= most`. Each row stands for one limit after one outage."""

    slopes: sparse.csr_array
    most: Floats
    price: Floats
    outage: Ints
    column: Ints
    """The limit's column, or -1 for a row that keeps its outage from collapsing."""
    damping: float = 0.0
    """The weight of each set-point's squared move, since the rows hold only near their origin."""

    def joined(self, other: "LinearLimits") -> "LinearLimits":
        return LinearLimits(
            sparse.vstack([self.slopes, other.slopes], format="csr"),
            np.append(self.most, other.most),
            np.append(self.price, other.price),
            np.append(self.outage, other.outage),
            np.append(self.column, other.column),
        )

    def only(self, marks: Bools | Ints) -> "LinearLimits":
        rows = np.arange(len(self.most))[marks]
        most, price = self.most[rows], self.price[rows]
        return LinearLimits(self.slopes[rows], most, price, self.outage[rows], self.column[rows])

    def after(self, outage: int) -> "LinearLimits":
        """The same rows, all as those of this outage."""
        return replace(self, outage=np.full(len(self.most), outage))

    def excess(self, settings: Floats) -> Floats:
        """How far each row expects its limit to be exceeded at these settings."""
        return np.asarray(self.slopes @ settings - self.most)


def assess_near(state: State, requirement: Requirement, clock: Clock) -> Assessment:
    """An assessment that also has the limits which are near enough to be linearised."""
    limits = requirement.criteria.limits
    near = np.where(limits.columns_of(limits.reactive), _NEAR_REACTIVE_PU, _NEAR_PU)
    return assess(state, requirement.outages, requirement.criteria, near=near, clock=clock)


def worth_linearising(
    network: ControlledNetwork, requirement: Requirement, state: State, found: Assessment
) -> Ints:
    """The entries of `assess_near` that are a limit's few worst outages. The worst come first."""
    excess = found.excess - requirement.allowed_at(found.outage, found.column)
    near = np.where(found.reactive, _NEAR_REACTIVE_PU, _NEAR_PU)
    # Where an outage relieves a limit, the intact network's own limit is the tighter one.
    intact = network.limits.excess(state.flows)[0, found.column]
    entries = np.flatnonzero((excess > -near) & (excess > intact + 1e-10))
    entries = entries[np.lexsort((-excess[entries], found.column[entries]))]
    column = found.column[entries]
    entries = entries[np.arange(len(entries)) - np.searchsorted(column, column) < OUTAGES_PER_LIMIT]
    return entries[np.argsort(-excess[entries], kind="stable")]


def linearise(
    network: ControlledNetwork,
    requirement: Requirement,
    settings: Floats,
    pairs: Ints,
    clock: Clock,
    large: bool,
) -> LinearLimits:
    """Linearise at `settings`. `pairs` has a row of outages, and a row of the limits' columns."""
    state, criteria = network.state(settings), requirement.criteria
    outage, column = np.unique(pairs, axis=1)
    excess = -requirement.allowed_at(outage, column)
    parts = [sparse.csr_array((0, len(settings)))]
    for k in np.unique(outage).tolist():
        clock.check()
        own, rows = requirement.outages[k], outage == k
        flows = network.fast.solve(state.after([own]), q_limits=criteria.q_limits, retry=True)
        excess[rows] += criteria.limits.excess(flows)[0, column[rows]]
        slopes = np.zeros((rows.sum(), len(settings)))
        if flows.converged[0]:
            effects = network.fast.effects
            slopes = limit_slopes(criteria.limits, effects, flows, settings, column[rows], own)
        reach = np.abs(slopes) * network.spans
        slopes[reach < _NEGLIGIBLE[large] * reach.max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(slopes))
    matrix, price = sparse.vstack(parts, format="csr"), np.full(len(column), OUTAGE_PRICE)
    linear = LinearLimits(matrix, matrix @ settings - excess, price, outage, column)
    return linear.only(np.isfinite(excess))


def beside_intact(
    rows: LinearLimits, network: ControlledNetwork, limits: Limits, settings: Floats
) -> tuple[LinearLimits, sparse.csr_array]:
    """Restate each voltage row as its bus's intact voltage, plus what the outage does to that.

    A program has the first exactly, and the second depends on few controls. So these rows are
    sparser and hold further from `settings`. The matrix has their terms in the nodes' voltages.
    """
    model, flows = network.fast.model, network.state(settings).flows
    own = np.flatnonzero(limits.columns_of(limits.voltage)[rows.column] & (rows.column >= 0))
    if not (own.size and flows.converged[0]):
        return rows, sparse.csr_array((len(rows.most), model.size))
    upper, bus = np.divmod(rows.column[own], len(model.buses))
    by_vm = sparse.csr_array(
        (2.0 * upper - 1, (own, model.bus_node[bus])), (len(rows.most), model.size)
    )
    columns, place = np.unique(rows.column[own], return_inverse=True)
    slopes = rows.slopes.toarray()
    least = _NEGLIGIBLE[True] * (np.abs(slopes[own]) * network.spans).max(axis=1, keepdims=True)
    change = (
        slopes[own] - limit_slopes(limits, network.fast.effects, flows, settings, columns)[place]
    )
    slopes[own] = np.where(np.abs(change) * network.spans > least, change, 0)
    most = slopes @ settings + by_vm @ np.nan_to_num(flows.vm[0]) - rows.excess(settings)
    return replace(rows, slopes=sparse.csr_array(slopes), most=most), by_vm


def still_binding(
    earlier: LinearLimits,
    requirement: Requirement,
    state: State,
    settings: Floats,
    or_at: Sequence[Floats] = (),
) -> LinearLimits:
    """The earlier rows that bind at `settings`, whose state this is, or at any of `or_at`.

    A limit has a kink wherever a generator stops at a reactive limit, and without them the answer
    would jump from side to side. As in a bundle method, each row is moved out as far as it
    overstates its limit here.
    """
    reached = (earlier.slopes @ np.transpose([settings, *or_at])).max(axis=1)
    rows = earlier.only(reached > earlier.most - NEARLY_PU)
    outages, place = np.unique(rows.outage, return_inverse=True)
    true = np.empty(len(place))
    for batch, _, excess in requirement.only(outages).excesses(state):
        own = (place >= batch.start) & (place < batch.stop)
        true[own] = excess[place[own] - batch.start, rows.column[own]]
    rows = replace(rows, most=np.fmax(rows.most, rows.slopes @ settings - true))
    return rows.only(np.isfinite(rows.most))
