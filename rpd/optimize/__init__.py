"""Optimisers for any bounded mixed-integer function. They know nothing of power systems."""

from rpd.optimize.electromagnetism import EMA, QEMA
from rpd.optimize.multipliers import QPSOMU
from rpd.optimize.problem import Problem, Scores
from rpd.optimize.search import Algorithm, Search, Solution, minimize
from rpd.optimize.swarm import DQPSO, PSO, QPSO

__all__ = [
    "DQPSO",
    "EMA",
    "PSO",
    "QEMA",
    "QPSO",
    "QPSOMU",
    "Algorithm",
    "Problem",
    "Scores",
    "Search",
    "Solution",
    "minimize",
]
