"""Figures. Each function draws on the matplotlib axes given, or on new ones, and returns them."""

from aoilp.plots._curves import frontier, sweep, trace
from aoilp.plots._policy import age_distribution, policy

__all__ = ["age_distribution", "frontier", "policy", "sweep", "trace"]
