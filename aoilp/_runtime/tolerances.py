"""Tolerances, each with its reason."""
