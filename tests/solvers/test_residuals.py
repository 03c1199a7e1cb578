"""Each pair's residual, with its allowance for rounding, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import aoilp
from aoilp.solvers.iteration._bellman import Iterate
from aoilp.solvers.iteration._residuals import reduced_costs, residual_range

STATES = 48


def rows_of(kind, random):
    """Rows of consecutive columns take another path through the kernel than scattered ones."""
    weights = random.random((2 * STATES, STATES)) ** 8
    share = {"short": 0.06, "long and scattered": 0.7, "long and consecutive": 1.0}[kind]
    weights *= random.random(weights.shape) < share
    weights[np.arange(2 * STATES), random.integers(STATES, size=2 * STATES)] += 0.1
    return weights / weights.sum(axis=1, keepdims=True)


def exact_residuals(at, cost):
    matrix, h = at.mdp.transitions.toarray(), list(map(Fraction, at.relative))
    discount = Fraction(at.discount)
    for pair, state in enumerate(at.mdp.pair_state):
        row = list(map(Fraction, matrix[pair]))
        ahead = sum(p * value for p, value in zip(row, h, strict=True)) / sum(row)
        yield Fraction(cost[pair]) + discount * ahead - Fraction(at.gain) - h[state]


@pytest.mark.parametrize("kind", ["short", "long and scattered", "long and consecutive"])
@pytest.mark.parametrize("discount", [0.9, 1 - 1e-9, 1.0])
@pytest.mark.parametrize(("offset", "spread"), [(0, 1), (1e12, 1), (0, 1e9)])
def test_the_allowance_covers_the_rounding(kind, discount, offset, spread):
    random = np.random.default_rng(0)
    mdp = aoilp.MDP.from_pairs(
        np.arange(2 * STATES) // 2, rows_of(kind, random), {"cost": np.zeros(2 * STATES)}
    )
    at = Iterate.blank(mdp, discount)
    at.gain, at.relative = 0.3, offset + spread * random.normal(size=STATES)
    # These costs leave nothing but rounding in the residuals.
    cost = -np.array(list(exact_residuals(at, np.zeros(mdp.n_pairs))), dtype=float)
    exact = np.array(list(exact_residuals(at, cost)))

    lowest, allowances = reduced_costs(at, cost)
    assert (lowest <= exact).all()
    assert (exact <= lowest + 2 * allowances).all()
    least, most = residual_range(at, cost)
    assert least <= exact.min()
    assert exact[at.choice].max() <= most
    # A constant in the values costs no digits, beyond what the discount takes of it.
    assert allowances.max() < 1e-12 * (1 + spread + (1 - discount) * offset)
