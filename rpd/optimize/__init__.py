"""Optimisers for any bounded mixed-integer function. They know nothing of power systems."""

from rpd.optimize.electromagnetism import EMA, QEMA, LocalSearchQEMA
from rpd.optimize.multipliers import QPSOMU
from rpd.optimize.problem import Problem, Scores
from rpd.optimize.search import Algorithm, Search, Solution, minimize
from rpd.optimize.swarm import DQPSO, PSO, QPSO, AlignedDQPSO, AlignedQPSO

__all__ = [
    "DQPSO",
    "EMA",
    "PSO",
    "QEMA",
    "QPSO",
    "QPSOMU",
    "Algorithm",
    "AlignedDQPSO",
    "AlignedQPSO",
    "LocalSearchQEMA",
    "Problem",
    "Scores",
    "Search",
    "Solution",
    "minimize",
]
