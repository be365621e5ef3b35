"""A lower bound on the loss of any feasible reactive dispatch."""
