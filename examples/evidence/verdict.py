"""Judging one default `solve` against the oracle.

The returned policy is evaluated by the oracle's code too, so nothing that aoilp says of it is taken
on trust. Errors are relative to what that policy pays, the rate of the metric's absolute value,
which is the objective itself unless amounts of both signs cancel.
"""

import time
import traceback
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

import aoilp
from evidence.oracle import Request, Truth, precision
from evidence.policy_iteration import DecimalMDP

OUTCOMES = (
    "right",
    "wrong answer",
    "not enclosed",
    "budget broken",
    "loose proof",
    "refusal",
    "crash",
    "slow",
    "no oracle",
)
TOLERANCE = Decimal("1e-8")  # the default of solve
# Where a policy pays nothing that a double can hold, errors are relative to this share of the
# metric's smallest amount other than 0.
SCALE_OF_NOTHING, NOTHING = 1e-4, Decimal("1e-300")
SLOW_SECONDS, TIME_LIMIT = 5.0, 30.0
EVALUATION_DIGITS = 38


class Verdict(NamedTuple):
    outcome: str
    detail: str = ""
    seconds: float = 0.0


def judge(mdp, arguments: dict, truth: Truth, time_limit: float = TIME_LIMIT) -> Verdict:
    """Solve with warnings as errors. The seconds are the processor's, summed over threads."""
    result, seconds = _attempt(mdp, arguments, time_limit)
    if seconds > SLOW_SECONDS and not isinstance(result, aoilp.TimeLimitReached):
        result, seconds = _attempt(mdp, arguments, time_limit)  # the first may have compiled
    outcome, detail = classify(mdp, arguments, truth, result)
    if outcome == "right" and seconds > SLOW_SECONDS:
        outcome, detail = "slow", f"{seconds:.1f} s"
    return Verdict(outcome, detail, seconds)


def classify(mdp, arguments: dict, truth: Truth, result) -> tuple[str, str]:
    """Return the gravest fault of a solution, or of the exception that came in its place."""
    expected = f"{float(truth.low)!r}" if truth.status == "optimal" else truth.status
    if isinstance(result, Exception):
        said = f"{type(result).__name__}: {result} (oracle: {expected})"
        if isinstance(result, aoilp.TimeLimitReached):
            return "slow", said
        if not isinstance(result, aoilp.AoilpError):
            frames = traceback.extract_tb(result.__traceback__)[-1:]
            return "crash", said + "".join(
                f" at {Path(f.filename).name}:{f.lineno}" for f in frames
            )
        if not isinstance(result, aoilp.Infeasible):
            return "refusal", said
        return {"infeasible": "right", "unknown": "no oracle"}.get(
            truth.status, "wrong answer"
        ), said
    if truth.status == "unknown":
        return "no oracle", "the oracle cannot vouch for a value"
    if truth.status == "infeasible":
        return "wrong answer", f"objective {result.objective!r}, but no policy meets the bounds"
    proof, probabilities = result.certificate, np.asarray(result.policy.probabilities)
    said = f"{result.objective!r} in [{proof.lower!r}, {proof.upper!r}] (oracle: {expected})"
    numbers = [result.objective, proof.lower, proof.upper, proof.gap]
    if np.isnan(np.concatenate([numbers, probabilities])).any():
        return "crash", f"NaN: {said}"
    with precision(EVALUATION_DIGITS):
        outcome, remark = _fault(mdp, Request(**arguments), truth, result)
    return outcome, said + remark


def _fault(mdp, request: Request, truth: Truth, solution) -> tuple[str, str]:
    cost, usage = mdp.metrics[request.metric], mdp.metrics[request.bounded]
    rate, paid, used, moved = DecimalMDP(mdp, request.discount).rates_of(
        np.asarray(solution.policy.probabilities), [cost, abs(cost), usage, abs(usage)]
    )
    allowed, achieved = _allowance(paid, cost) * request.horizon, rate * request.horizon
    lower, upper = Decimal(solution.certificate.lower), Decimal(solution.certificate.upper)
    if abs(Decimal(solution.objective) - truth.low) > allowed:
        return "wrong answer", ""
    if max(used - request.most, request.least - used) > _allowance(moved, usage):
        return "budget broken", f"; the rate of {request.bounded} is {float(used)!r}"
    if abs(achieved - truth.low) > allowed:
        return "wrong answer", f"; the policy achieves {float(achieved)!r}"
    if lower > truth.high or upper < truth.low:
        return "not enclosed", ""
    if upper - lower > allowed:
        return "loose proof", ""
    return "right", ""


def _allowance(paid: Decimal, amounts: np.ndarray) -> Decimal:
    if paid < NOTHING:
        paid = Decimal(SCALE_OF_NOTHING * min(abs(amounts[amounts != 0]), default=1.0))
    return TOLERANCE * paid


def _attempt(mdp, arguments: dict, time_limit: float) -> tuple[object, float]:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            result = aoilp.solve(mdp, **arguments, time_limit=time_limit)
        except Exception as error:
            result = error
    return result, time.process_time() - began
