"""Dispatch as a nonlinear program: its relaxation, and then the choice of whole steps."""
