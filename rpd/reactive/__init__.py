"""Reactive power dispatch: objectives, solvers, bounds, security and schedules."""
