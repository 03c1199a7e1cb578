"""Whether a run is long enough for the method of batch means, by the chain's Poisson equation.

A run cannot show a slow change that did not happen in it, but the transition matrix can. Let f be a
metric minus its long-run rate, and h the solution of the Poisson equation  h = f + P h.  The total
of f over n slots is then a martingale plus  h(first state) - h(last state).  The martingale's
variance per slot is the asymptotic variance of the Markov chain central limit theorem (Meyn and
Tweedie, "Markov Chains and Stochastic Stability"). Batch means underestimate it by a share of about
2 T / (length of a batch). Here the *correlation time* T is the sum over all lags of lag times
autocovariance, divided by the asymptotic variance. It is negative in a nearly periodic chain.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import SUM_ROUNDING
from aoilp.chains import LongRun, chain_of
from aoilp.errors import SolverFailed
from aoilp.mdp import Policy
from aoilp.simulation._intervals import BATCHES, Estimate

# A batch must be at least this many correlation times long.
_TIMES_PER_BATCH = 10
# An interval's width varies by about 13% from run to run, so this factor is not sampling noise.
_TOO_NARROW = 1.5
# The largest steps of the martingale count as unseen if a run has them with at most this chance.
_UNSEEN = 0.05
# The first and the last state matter if they move the mean by this share of the deviation of f.
_END_EFFECT = 0.01


def interval_warning(
    policy: Policy,
    estimates: Mapping[str, Estimate],
    slots: int,
    confidence: float,
    per: str | None,
    own_metrics: Collection[str],
) -> str | None:
    """Say which intervals may be too narrow, and how many slots would be enough.

    Args:
        own_metrics: The metrics that a model's own simulator counts. Their variance differs from
            that of the MDP's expected amounts, so only their correlation time is checked.
    """
    quantile, needed = NormalDist().inv_cdf((1 + confidence) / 2), {}
    try:
        chain = _StationaryChain(policy, per)
        for name, estimate in estimates.items():
            reported = max(estimate.high - estimate.mean, estimate.mean - estimate.low)
            if name == per or not (metric := chain.decomposed(name)):
                continue
            exact = metric.error(slots, quantile)
            if exact > _TOO_NARROW * reported and name not in own_metrics:
                needed[name] = 10.0 * slots
            if _TOO_NARROW**2 * exact > reported and (enough := metric.slots_needed(slots)) > slots:
                needed[name] = max(enough, needed.get(name, 0.0))
    except SolverFailed as error:
        return f"It is not known whether the run is long enough for its intervals, because {error}."
    if not needed:
        return None
    return (
        f"The interval may be too narrow for {', '.join(needed)}. A run of {slots:,} slots is too "
        "short, because the chain changes slowly or has rare events. Try at least "
        f"{10 ** math.ceil(math.log10(max(needed.values()))):,} slots, or use evaluate for the "
        "exact rates."
    )


class _StationaryChain:
    """The recurrent classes of a policy, each weighted by the probability of ending in it."""

    def __init__(self, policy: Policy, per: str | None) -> None:
        mdp = policy.mdp
        self._chain = chain = chain_of(mdp, policy)
        self._long_run = LongRun(chain.matrix, absolute_amounts=chain.absolute_amounts)
        self.shares = self._long_run.distribution(self._long_run.endings(chain.start))
        self._time = mdp.metrics[per] if per else np.ones(mdp.n_pairs)
        self._transitions, self._size = mdp.transitions[chain.pairs], mdp.n_states

    def decomposed(self, metric: str) -> "_Martingale | None":
        """Return a metric's martingale, or None if the metric is constant."""
        chain = self._chain
        amounts, time = chain.metrics[metric], chain.expected(self._time)
        mean_lengths = np.maximum(self._class_mean(time), np.finfo(float).tiny)[chain.owners]
        rates = self._class_mean(chain.expected(amounts))[chain.owners] / mean_lengths
        excess = (amounts[chain.pairs] - rates * self._time[chain.pairs]) / mean_lengths
        scale = float(np.abs(excess).max())  # keeps the squares of huge amounts finite
        if scale <= SUM_ROUNDING * np.abs(rates).max():
            return None
        excess /= scale
        per_state = np.bincount(chain.owners, excess * chain.probabilities).astype(np.float64)
        bias = self.poisson_solution(per_state)

        counts = np.diff(self._transitions.indptr)
        steps = np.repeat(excess - bias[chain.owners], counts)
        steps += chain.spread(bias, self._size)[self._transitions.indices]
        of_pairs = self.shares[chain.owners] * chain.probabilities
        weights = np.repeat(of_pairs, counts) * self._transitions.data
        return _Martingale(self, scale, per_state, bias, steps, weights)

    def poisson_solution(self, amounts: Floats) -> Floats:
        bias = self._long_run.values(amounts, np.zeros(len(amounts)))[1]
        return bias - self._class_mean(bias)

    def _class_mean(self, amounts: Floats) -> Floats:
        return self._long_run.class_means(amounts)[self._long_run.classes]


@dataclass(frozen=True)
class _Martingale:
    """One metric, in units of ``scale``.

    Attributes:
        excess: f, for each state.
        bias: h, for each state.
        steps: The martingale's step, for each transition.
        weights: The long-run share of each transition.
    """

    chain: _StationaryChain
    scale: float
    excess: Floats
    bias: Floats
    steps: Floats
    weights: Floats

    def error(self, slots: int, quantile: float) -> float:
        """Return the error of a run's mean that an interval must allow for.

        Steps so large and rare that a run does not see them add their mean, not their variance.
        """
        exponents = np.frexp(self.steps)[1].astype(np.intp)
        ranks = np.where(self.steps != 0, exponents.max() - exponents, np.ptp(exponents) + 1)
        is_unseen = (np.bincount(ranks, self.weights).cumsum() * slots <= _UNSEEN)[ranks]
        variance = (self.weights * ~is_unseen) @ self.steps**2 / slots
        if self._slots_for_the_ends > slots:
            variance += 2 * self._bias_variance / slots**2
        missed = (self.weights * is_unseen) @ np.abs(self.steps)
        return self.scale * float(quantile * math.sqrt(variance) + missed)

    def slots_needed(self, slots: int) -> float:
        """Return the length of run that batch means need; any lower number if ``slots`` will do."""
        variance, enough = float(self.weights @ self.steps**2), self._slots_for_the_ends
        factor = BATCHES * _TIMES_PER_BATCH
        # The variance of h has the size of the sum over the lags, and saves a solve if it is small.
        if SUM_ROUNDING * self._bias_variance < variance < factor * self._bias_variance / slots:
            later = self.chain.poisson_solution(self.bias) - self.bias
            lag_sum = float(self.chain.shares @ (self.excess * later))
            enough = max(enough, factor * lag_sum / variance)
        return enough

    @cached_property
    def _bias_variance(self) -> float:
        return float(self.chain.shares @ self.bias**2)

    @property
    def _slots_for_the_ends(self) -> float:
        """The length of run from which h(first state) - h(last state) hardly moves the mean."""
        variance = float(self.chain.shares @ self.excess**2)
        return math.sqrt(self._bias_variance / variance) / _END_EFFECT if variance else 0.0
