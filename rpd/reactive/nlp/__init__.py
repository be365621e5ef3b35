"""Dispatch by Ipopt: the relaxation, then rounding, then local search over the steps."""
