"""Confidence intervals by the method of batch means (Law, "Simulation Modeling and Analysis").

With totals y and lengths t of the batches, the rate is r = sum(y) / sum(t). Student's t on the
residuals y - r t gives a margin m. That margin is too narrow for rare events, whose count is skewed
or 0. So, unlike in the standard method, each side is widened to u/2 + sqrt(m² + u²/4), which has
the form of the score interval for a Poisson count. Here u is what a few more events would add. The
size of an event is estimated from the residuals' skewness, or is given by the caller.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import SUM_ROUNDING

BATCHES = 32
# The confidence level where the user has no choice of it.
CONFIDENCE = 0.95
_FEWEST_BATCHES = 4
# The 99% quantile of the normal distribution: the test rejects independent batches in 1% of runs.
_SIGNIFICANT = 2.33


@dataclass(frozen=True)
class Estimate:
    """A simulated value, and the ends of its confidence interval."""

    mean: float
    low: float
    high: float


def scaled_estimate(value: Estimate, factor: float) -> Estimate:
    low, high = sorted((factor * value.low + 0.0, factor * value.high + 0.0))
    return Estimate(factor * value.mean + 0.0, low, high)


def uncorrelated(sums: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Merge adjacent batches in pairs while von Neumann's test (1941) finds them correlated."""
    while (count := len(sums)) > _FEWEST_BATCHES:
        residuals = sums - lengths * (sums.sum() / lengths.sum())
        residuals /= np.abs(residuals).max() or 1.0
        squares, differences = (residuals**2).sum(), (np.diff(residuals) ** 2).sum()
        error = math.sqrt((count - 2) / (count**2 - 1))
        if differences >= 2 * squares * (1 - _SIGNIFICANT * error):
            break
        sums, lengths = sums[::2] + sums[1::2], lengths[::2] + lengths[1::2]
    return sums, lengths


def batch_means(
    sums: ArrayLike,
    lengths: ArrayLike,
    confidence: float,
    *,
    jumps: tuple[float, float] = (0.0, 0.0),
    within: tuple[float, float] = (-math.inf, math.inf),
) -> Estimate:
    """Estimate a rate from the totals of nearly independent batches.

    Args:
        sums: Each batch's total.
        lengths: Each batch's number of slots; for a ratio, its total of the denominator.
        jumps: The most that one event which the run missed could subtract from a total, and the
            most that it could add.
        within: A range in which the rate is known to lie.
    """
    from scipy.special import stdtrit

    totals, spans = np.asarray(sums, dtype=float), np.asarray(lengths, dtype=float)
    count, length = len(totals), float(spans.sum())
    mean = float(totals.sum()) / length
    residuals = totals - mean * spans
    scale = float(abs(residuals).max()) or 1.0  # keeps the powers of huge amounts finite
    squares, cubes = (float(((residuals / scale) ** power).sum()) for power in (2, 3))
    quantile = float(stdtrit(count - 1, (1 + confidence) / 2))
    margin = quantile * scale * math.sqrt(squares * count / (count - 1))
    skew = scale * cubes / squares if squares else 0.0
    # The mean of a Poisson count that is 0 with probability (1 - confidence) / 2.
    missed_events = -math.log((1 - confidence) / 2)
    sizes = max(jumps[0], -skew), max(jumps[1], skew)
    halves = (missed_events * max(size, 0.0) / 2 for size in sizes)
    below, above = ((half + math.hypot(margin, half)) / length for half in halves)
    low, high = max(mean - below, min(within[0], mean)), min(mean + above, max(within[1], mean))
    return Estimate(mean, low - SUM_ROUNDING * abs(low), high + SUM_ROUNDING * abs(high))
