"""The true optimum of a request to `solve`, by code that shares nothing with aoilp's solvers.

A bound on one metric is met by Lagrange's method. The least cost is a convex, piecewise-linear
function of that metric's rate, and each price of the metric yields a corner. Once the price that is
the slope between two corners finds nothing below their chord, their mixture is optimal.

The oracle vouches for a value only when its error is negligible beside what the policy pays. Until
then it starts again with more digits, and in the end it says that it cannot.
"""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evidence.elimination import ONE, ZERO, decimals
from evidence.policy_iteration import DecimalMDP, Optimum, Unsettled, rounding

DIGITS = (57, 152, 418, 1254)  # besides those that the largest cost takes
RELATIVE_ERROR = Decimal("1e-22")  # a millionth of the spacing of doubles
ABSOLUTE_ERROR = Decimal("1e-330")  # for an optimum of 0: less than any double
MOST_PRICES = 300


class Request:
    """The arguments of `solve`, with bounds on at most one metric."""

    def __init__(
        self, discount=0.99, average=False, minimize="cost", maximize=None, budgets=(), floors=()
    ) -> None:
        budgets, floors = dict(budgets), dict(floors)
        self.discount = 1.0 if average else discount
        self.metric, self.sign = (maximize, -1) if maximize else (minimize, 1)
        (self.bounded,) = budgets | floors or [self.metric]
        self.least = Decimal(floors.get(self.bounded, -math.inf))
        self.most = Decimal(budgets.get(self.bounded, math.inf))

    @property
    def horizon(self) -> Decimal:
        """The objective for a rate of 1."""
        return ONE / (ONE - Decimal(self.discount) or ONE)


@dataclass(frozen=True)
class Truth:
    """``status`` is "optimal", "infeasible" or "unknown"; the optimum is in [low, high]."""

    status: str
    low: Decimal = ZERO
    high: Decimal = ZERO


class Corner(NamedTuple):
    """A deterministic policy's rates: of the cost, its absolute value and the bounded metric."""

    cost: Decimal
    paid: Decimal
    usage: Decimal
    choice: np.ndarray


def precision(digits: int):
    return localcontext(prec=digits, Emin=MIN_EMIN, Emax=MAX_EMAX)


def truth(mdp, arguments: dict, cache: Path | None = None) -> Truth:
    """Return the optimum of ``aoilp.solve(mdp, **arguments)``, kept in the folder ``cache``."""
    request = Request(**arguments)
    if cache is None:
        return _computed(mdp, request)
    path = cache / f"{_fingerprint(mdp, request)}.json"
    if not path.exists():
        found, partial = _computed(mdp, request), path.with_suffix(f".{os.getpid()}")
        cache.mkdir(parents=True, exist_ok=True)
        partial.write_text(json.dumps([found.status, str(found.low), str(found.high)]))
        partial.replace(path)
    status, low, high = json.loads(path.read_text())
    return Truth(status, Decimal(low), Decimal(high))


def _fingerprint(mdp, request: Request) -> str:
    digest, moves = hashlib.sha256(repr(vars(request)).encode()), mdp.transitions
    metrics = (mdp.metrics[request.metric], mdp.metrics[request.bounded])
    for part in (moves.indptr, moves.indices, moves.data, mdp.pair_state, mdp.start, *metrics):
        digest.update(np.asarray(part, dtype=float).tobytes())
    return digest.hexdigest()[:32]


def _computed(mdp, request: Request) -> Truth:
    largest = np.abs(mdp.metrics[request.metric]).max()
    for digits in DIGITS:
        with precision(digits + int(math.log10(max(largest, 1)))):
            try:
                found = _least_rate(DecimalMDP(mdp, request.discount), request)
            except Unsettled:
                continue
            if found is None:
                return Truth("infeasible")
            rate, error, paid = found
            if error <= max(RELATIVE_ERROR * paid, ABSOLUTE_ERROR):
                value, error = request.sign * rate * request.horizon, error * request.horizon
                return Truth("optimal", value - error, value + error)
    return Truth("unknown")


def _least_rate(model: DecimalMDP, request: Request) -> tuple[Decimal, Decimal, Decimal] | None:
    """Return the least rate, its error and what its policy pays, or None if infeasible."""
    cost = decimals(request.sign * model.mdp.metrics[request.metric])
    usage = decimals(model.mdp.metrics[request.bounded])

    def corner(best: Optimum) -> Corner:
        amounts = (cost[best.choice], abs(cost[best.choice]), usage[best.choice])
        return Corner(*(model.from_start(best.chain.rates(a)) for a in amounts), best.choice)

    best = model.minimize(cost, model.first_guess(cost))
    over = corner(best)
    if request.least <= over.usage <= request.most:
        return best.rate, best.error, over.paid
    limit = request.most
    if over.usage < request.least:  # a floor is a budget on the negated metric
        usage, limit = -usage, -request.least
        over = corner(best)
    best = model.minimize(usage, model.first_guess(usage))
    if best.rate - best.error > limit:
        return None
    under = corner(best)
    if under.usage > limit:
        raise Unsettled

    too_low = over.paid + rounding().sqrt()  # a price at which the budget is probably broken
    for _ in range(MOST_PRICES):
        slope = max((under.cost - over.cost) / (over.usage - under.usage), ZERO)
        # Chords alone would take hundreds of steps to come down from a cost of 1e300.
        price = slope if slope < 10**4 * too_low else (slope * too_low).sqrt()
        best = model.minimize(cost + price * usage, over.choice)
        share = (limit - under.usage) / (over.usage - under.usage)
        mixed = share * over.cost + (1 - share) * under.cost
        shortfall = mixed - (best.rate - price * limit)
        if shortfall <= 2 * best.error:
            paid = share * over.paid + (1 - share) * under.paid
            return mixed, abs(shortfall) + best.error, paid
        if (found := corner(best)).usage > limit:
            over, too_low = found, max(price, too_low)
        else:
            under = found
    raise Unsettled
