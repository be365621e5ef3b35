"""Distributed generation: siting, comparison of models and hosting capacity."""
