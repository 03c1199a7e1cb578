import math
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from evidence import age_models, classic_models, oracle
from evidence.age_models import Penalty
from evidence.generator import KINDS, draw, kind_of
from evidence.oracle import truth
from evidence.verdict import classify, judge

import aoilp

MEAN = {"average": True}
BUDGET = {"average": True, "budgets": {"sent": 0.4}}
BEST = {"average": True, "maximize": "reward"}
link = partial(age_models.link, Penalty())


def mean_age_under_a_budget(p, budget):
    """Sending from the age d on has cycles of 1 / p sends and d - 1 + 1 / p slots."""
    first = math.floor(1 + (1 / budget - 1) / p)
    lengths = np.array([first + 1, first]) * p + 1 - p
    return np.interp(budget, 1 / lengths, (lengths**2 + 1 - p) / (2 * p * lengths) + 0.5)


# Models that solvers get wrong or refuse. The optima are closed forms, or come from separate code.
KNOWN = {
    "exponential penalty": (
        partial(
            age_models.sources, (Penalty("square"), Penalty("exponential", 3)), (0.65, 0.8), 40
        ),
        MEAN,
        23.055799,
    ),
    "fine of 1e15": (
        partial(classic_models.forbidden_actions, 600, 1e15, layout=0),
        {"discount": 0.99},
        21.993945,
    ),
    **{
        f"link, p {p}, cap {cap}": (partial(link, p, cap), MEAN, 1 / p)
        for p in (0.3, 0.5, 0.7)
        for cap in (400, 1000)
    },
    **{
        f"budget of {budget}, p {p}, cap {cap}": (
            partial(link, p, cap),
            {"average": True, "budgets": {"sent": budget}},
            mean_age_under_a_budget(p, budget),
        )
        for p, budget, cap in ((0.5, 0.4, 400), (0.5, 0.4, 1000), (0.7, 0.4, 50), (0.8, 0.02, 200))
    },
    **{
        f"hybrid ARQ, cap {cap}": (
            partial(age_models.hybrid_arq, Penalty(), 0.5, cap, decay=0.5, repeats=3),
            BUDGET,
            3.1448451,
        )
        for cap in (100, 200)
    },
    "drifting chain": (partial(classic_models.river, 400), BEST, 6 / 7),
    "drifting chain, discounted": (
        partial(classic_models.river, 1000),
        {"discount": 0.9999, "maximize": "reward"},
        6144.676838,
    ),
    "near ties": (
        partial(classic_models.gambler, 130, 0.55, 10),
        BEST,
        (1 - (9 / 11) ** 10) / (1 - (9 / 11) ** 130),
    ),
}


def sample(per_kind=4):
    kinds = [kind for kind in KINDS if kind != "long-queue"]
    return [s for kind in kinds for s in [s for s in range(400) if kind_of(s) == kind][:per_kind]]


@pytest.mark.parametrize("seed", sample())
def test_a_sample_of_every_kind(seed):
    case = draw(seed)
    verdict = judge(case.mdp, case.arguments, truth(case.mdp, case.arguments), time_limit=300)
    assert verdict.outcome in ("right", "slow"), f"{case.description}: {verdict.detail}"
    assert "TimeLimitReached" not in verdict.detail


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima(name):
    build, arguments, right = KNOWN[name]
    mdp = build()
    known = truth(mdp, arguments)
    assert float(known.low) == pytest.approx(right, rel=3e-8)
    outcome, detail = classify(mdp, arguments, known, aoilp.solve(mdp, **arguments))
    assert outcome == "right", detail


@pytest.mark.parametrize(
    ("criterion", "right"), [(MEAN, 4.466649466648), ({"discount": 0.9999}, 44454.768979)]
)
def test_a_queue_of_100_000_places(criterion, right):
    best = aoilp.solve(classic_models.queue(100_000, 0.45, 90, "admission"), **criterion)
    assert (best.certificate.lower, best.certificate.upper) == pytest.approx((right,) * 2, rel=1e-8)


def test_the_oracle_keeps_chances_that_doubles_lose():
    ladders = classic_models.ladders(1100, p=0.7, climb=0.5)
    gripping = (0.7 * 0.51) / (0.7 * 0.51 + 0.3 * 0.5)
    assert float(truth(ladders, BEST).low) == pytest.approx(gripping, rel=1e-14)


def test_the_oracle_finds_bounds_that_cannot_be_met():
    mdp = age_models.battery(Penalty(), 0.8, cap=10, harvest=0.3, capacity=2)
    statuses = [truth(mdp, MEAN | {"floors": {"sent": rate}}).status for rate in (0.299, 0.301)]
    assert statuses == ["optimal", "infeasible"]


def test_the_oracle_says_when_it_lacks_the_digits(monkeypatch):
    monkeypatch.setattr(oracle, "DIGITS", (20,))
    assert truth(link(0.3, 50), MEAN).status == "unknown"


def test_the_cache_tells_requests_apart(tmp_path, monkeypatch):
    requests = [(link(0.5, 30), MEAN), (link(0.6, 30), MEAN), (link(0.5, 30), BUDGET)]
    first = [truth(*request, tmp_path) for request in requests]
    monkeypatch.setattr(oracle, "DIGITS", ())
    assert [truth(*request, tmp_path) for request in requests] == first
    assert [float(known.low) for known in first] == pytest.approx([2, 1 / 0.6, 3.2], rel=1e-6)


def claimed(objective=3.2, lower=3.2 - 1e-9, upper=3.2 + 1e-9, threshold=4):
    """An answer for `link(0.5, 100)` under BUDGET, which sending from the age 4 on just meets."""
    sends = np.arange(1, 101) >= threshold
    return SimpleNamespace(
        objective=objective,
        certificate=SimpleNamespace(lower=lower, upper=upper, gap=0.0),
        policy=SimpleNamespace(probabilities=np.column_stack([~sends, sends]).ravel() * 1.0),
    )


@pytest.mark.parametrize(
    ("result", "outcome"),
    [
        (claimed(), "right"),
        (claimed(objective=3.2000001), "wrong answer"),
        (claimed(threshold=5), "wrong answer"),
        (aoilp.Infeasible("no policy"), "wrong answer"),
        (claimed(lower=3.2), "not enclosed"),
        (claimed(upper=3.2 - 1e-14), "not enclosed"),
        (claimed(threshold=3), "budget broken"),
        (claimed(lower=3.1999999), "loose proof"),
        (aoilp.SolverFailed("no proof"), "refusal"),
        (claimed(upper=math.nan), "crash"),
        (RuntimeWarning("overflow"), "crash"),
        (aoilp.TimeLimitReached("late"), "slow"),
    ],
)
def test_each_fault_is_seen(result, outcome):
    mdp = link(0.5, 100)
    assert classify(mdp, BUDGET, truth(mdp, BUDGET), result)[0] == outcome


def test_the_command(tmp_path):
    script = Path(__file__).parent.parent / "examples" / "evidence" / "run.py"
    options = ["--count", "12", "--workers", "1", "--time-limit", "300", "--cache", tmp_path]
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "| all | 12 | 12 | 0 |" in run.stdout
