"""Solvers for the linear equations of one Markov chain."""
