"""What the stability studies need of the network as it is set."""

from rpd.flow.evaluator import Evaluator
from rpd.flow.model import Flows
from rpd.flow.points import Points
from rpd.flow.study import solve_present
from rpd.grid.elements import Net


def solve_intact(evaluator: Evaluator, q_limits: bool) -> tuple[Net, Flows]:
    """pandapower's solved net, and the same point from the engine, internal nodes included."""
    flows = evaluator.engine.solve(Points(), q_limits=q_limits, retry=True)
    net = evaluator.case.net  # compiling solved it, without reactive limits
    if q_limits or not (flows.converged[0] and net.converged):
        net, theirs = solve_present(evaluator, q_limits=q_limits)
        flows = flows if flows.converged[0] else theirs
    return net, flows
