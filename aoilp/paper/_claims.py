"""The paper's claims, each judged against the computed numbers by a stated rule."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

from aoilp._runtime.tolerances import CLAIM_TIE
from aoilp.paper._experiments import ARRIVALS, SAMPLERS, SUCCESSES, Experiments, cell
from aoilp.shared_queue import SharedQueue

SCOPE = (
    "This checks the paper's statements against computed numbers. "
    "It does not compare with values read from the paper's plots."
)
_NEAR, _FAR = 0.05, 0.25


@dataclass(frozen=True)
class Claim:
    claim: str
    verdict: str
    evidence: str


def judge(experiments: Experiments) -> list[Claim]:
    return [
        *_on_never_sample(experiments),
        *_on_heuristics(experiments),
        *_on_saturation(experiments),
        *_on_parameters(experiments),
    ]


def as_markdown(claims: Iterable[Claim]) -> str:
    lines = [
        "# The paper's claims",
        "",
        'Stamatakis, Pappas and Traganitis, "Optimal Policies for Status Update Generation in a '
        'Wireless System with Heterogeneous Traffic".',
        "",
        SCOPE,
        "",
        "| Claim | Verdict | Evidence |",
        "| --- | --- | --- |",
        *(f"| {c.claim} | {c.verdict} | {c.evidence} |" for c in claims),
    ]
    return "\n".join(lines) + "\n"


def _verdict(holds: bool, loosely: bool = False) -> str:
    return "holds" if holds else "holds loosely" if loosely else "does not hold"


def _cost(run: Experiments, policy: str, p_arrival: float, p_success: float = 0.8) -> float:
    return cell(run.grid, policy, p_arrival=p_arrival, p_success=p_success)


def _excess(run: Experiments, policy: str, p_arrival: float) -> float:
    return _cost(run, policy, p_arrival) / _cost(run, "optimal", p_arrival) - 1


def _on_never_sample(run: Experiments) -> Iterator[Claim]:
    rows = [row for row in run.grid.rows if row["policy"] == "never_sample"]
    least = min(row["objective"] for row in rows)
    most = max(row["objective"] for row in run.grid.rows)
    model = SharedQueue()
    formula = model.max_age * (model.max_age + 1) / 2 - 1 + model.expensive_cost
    periods = [row["long_run_cost"] * model.max_age for row in rows]
    is_worst = most <= least * (1 + CLAIM_TIE)
    yield Claim(
        "Never-sample is the worst policy for every p_arrival and p_success, and one period costs "
        "max_age (max_age + 1) / 2 - 1 + expensive_cost",
        _verdict(is_worst and all(math.isclose(period, formula) for period in periods)),
        f"Its least cost on the grid is {least:.6f}, and the greatest cost of any policy is "
        f"{most:.6f}. A period costs {max(periods):.6g}; the formula gives {formula:g}.",
    )


def _on_heuristics(run: Experiments) -> Iterator[Claim]:
    light = [_excess(run, "zero_wait", p_arrival) for p_arrival in (0.0, 0.2)]
    yield Claim(
        "At p_success 0.8, zero-wait is nearly optimal for p_arrival 0 and 0.2",
        _verdict(max(light) <= _NEAR, max(light) <= _FAR),
        f"It is {light[0]:.1%} and {light[1]:.1%} above the optimum. "
        f"The claim holds if both are within {_NEAR:.0%}, and loosely if within {_FAR:.0%}.",
    )
    medium = [_excess(run, policy, 0.4) for policy in ("zero_wait", "max_sampling")]
    yield Claim(
        "At p_arrival 0.4, both heuristics are much worse than optimal",
        _verdict(min(medium) > _FAR, min(medium) > _NEAR),
        f"Zero-wait is {medium[0]:.0%} and max-sampling {medium[1]:.0%} above the optimum. "
        f'"Much worse" is taken to mean over {_FAR:.0%}.',
    )
    heavy = [(_cost(run, "max_sampling", p), _cost(run, "zero_wait", p)) for p in (0.6, 0.8)]
    compared = ", and ".join(f"{eager:.1f} against {waiting:.1f}" for eager, waiting in heavy)
    yield Claim(
        "At p_arrival 0.6 and 0.8, max-sampling beats zero-wait",
        _verdict(all(eager < waiting for eager, waiting in heavy)),
        f"Max-sampling costs {compared}.",
    )


def _on_saturation(run: Experiments) -> Iterator[Claim]:
    shares = [row["long_run_expensive"] for row in run.grid.rows if row["p_arrival"] == 1]
    yield Claim(
        "At p_arrival 1, every policy uses the expensive channel in 0.1 of the slots",
        _verdict(all(math.isclose(share, 0.1) for share in shares)),
        f"The shares run from {min(shares):.6f} to {max(shares):.6f}.",
    )
    never, costs = _cost(run, "never_sample", 1.0), {p: _cost(run, p, 1.0) for p in SAMPLERS}
    others = ", ".join(f"{policy} {cost:.2f}" for policy, cost in costs.items())
    yield Claim(
        "At p_arrival 1, the three other policies still cost less than never-sample",
        _verdict(max(costs.values()) < never * (1 - CLAIM_TIE)),
        f"Never-sample costs {never:.2f}. The others cost: {others}.",
    )


def _on_parameters(run: Experiments) -> Iterator[Claim]:
    rises = [
        _cost(run, policy, p_arrival, worse) / _cost(run, policy, p_arrival, better) - 1
        for policy, p_arrival, (better, worse) in product(SAMPLERS, ARRIVALS, pairwise(SUCCESSES))
    ]
    up, down = sum(rise > CLAIM_TIE for rise in rises), sum(rise < -CLAIM_TIE for rise in rises)
    yield Claim(
        "A lower p_success raises the cost",
        _verdict(up == len(rises), down == 0),
        f"For the policies that sample, the grid has {len(rises)} steps to a lower p_success: "
        f"{up} raise the cost, {len(rises) - up - down} leave it equal and {down} lower it.",
    )
    factor = cell(run.costly, "never_sample", p_arrival=0.4) / _cost(run, "never_sample", 0.4)
    yield Claim(
        "An expensive_cost of 1000 raises never-sample's cost by an order of magnitude",
        _verdict(factor >= 10, factor >= math.sqrt(10)),
        f"It rises by a factor of {factor:.1f}. The claim holds loosely if the factor is nearer to "
        "10 than to 1 on a log scale.",
    )
    best, waiting, eager = (
        cell(run.longer_queue, p, queue_size=8) / cell(run.longer_queue, p, queue_size=4)
        for p in SAMPLERS
    )
    yield Claim(
        "With queue_size 8, the cost of max-sampling more than doubles, that of zero-wait stays "
        "the same, and the optimum rises",
        _verdict(eager > 2 and abs(waiting - 1) < 0.01 and best > 1 + CLAIM_TIE),
        f"They change by a factor of {eager:.2f}, by {waiting - 1:+.1%} and by {best - 1:+.1%}. "
        '"The same" is taken to mean within 1%.',
    )
    changes = {
        p: cell(run.higher_cap, p, max_age=20) / cell(run.higher_cap, p, max_age=10) - 1
        for p in SAMPLERS
    }
    yield Claim(
        "A max_age of 20 lowers the cost of all three policies that sample",
        _verdict(max(changes.values()) < -CLAIM_TIE),
        "The changes are " + ", ".join(f"{k} {change:+.0%}" for k, change in changes.items()) + ".",
    )
