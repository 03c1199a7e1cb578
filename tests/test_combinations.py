"""Each kind of source, under each criterion, with and without a budget, through each function.

A cell agrees with `solve` or with a simulation, or it is refused with advice that works.
With the environment variable WHOLE_TABLE set, every cell is run in place of a sample.
"""

import functools
import itertools
import os
import pickle
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import highspy
import numpy as np
import pytest
from table_models import (
    BuiltLink,
    CappedHiddenLink,
    CappedLink,
    HiddenLink,
    Link,
    VectorizedLink,
    from_arrays,
)

import aoilp
from aoilp.reductions._table import REFUSALS

pytestmark = pytest.mark.filterwarnings("ignore:the model has no cap")

SLOTS, LEVEL = 4, 0.15
CRITERIA = {
    "discount": {"discount": 0.8},
    "average": {"average": True},
    "per": {"average": True, "per": "time"},
    "horizon": {"horizon": SLOTS},
    "discounted horizon": {"horizon": SLOTS, "discount": 0.8},
    "total": {"total": True},
}
HORIZONS = ("horizon", "discounted horizon")
ENDING = (*HORIZONS, "total")


def reloaded(solution):
    with tempfile.TemporaryDirectory() as folder:
        aoilp.save(solution, Path(folder, "best.npz"))
        return aoilp.load(Path(folder, "best.npz"))


def loaded(p=0.9, ends=False):
    return reloaded(aoilp.solve(CappedLink(p, ends))).mdp


def timed(p=0.9, ends=False):
    mdp = aoilp.solve(CappedLink(p, ends), horizon=SLOTS).mdp
    return mdp.with_metric("late", lambda s, action: s.state * s.slot + 0.3 * (action == "send"))


def joint_of(first, second):
    def joint(p=0.9, ends=False):
        return aoilp.joint([first(p, ends), second(0.8, ends)], limits={"sent": 1})

    return joint


SOURCES = {
    "arrays": from_arrays,
    "capped": CappedLink,
    "uncapped": Link,
    "vectorized": VectorizedLink,
    "built": BuiltLink,
    "hidden capped": CappedHiddenLink,
    "hidden uncapped": HiddenLink,
    "joint MDPs": joint_of(from_arrays, from_arrays),
    "joint capped": joint_of(CappedLink, CappedLink),
    "joint uncapped": joint_of(Link, CappedLink),
    "loaded": loaded,
    "timed": timed,
}


@dataclass(frozen=True)
class Cell:
    kind: str
    criterion: str
    has_budget: bool

    @property
    def is_hidden(self):
        return self.kind.startswith("hidden")

    @property
    def source(self):
        return made(self.kind, self.criterion == "total")

    @property
    def metric(self):
        return "late" if self.kind == "timed" else "cost"

    @property
    def when(self):
        return CRITERIA[self.criterion]

    @property
    def options(self):
        budgets = {"budgets": {"sent": LEVEL}} if self.has_budget else {}
        return {**self.when, "minimize": self.metric, **budgets}

    @property
    def best(self):
        return solved(self)

    @property
    def policy(self):
        """The optimum, or where there is none to be had, that of a criterion that has one."""
        if self.kind == "timed" and self.criterion not in HORIZONS:
            return replace(self, criterion="horizon").best
        if self.is_hidden and self.criterion not in ("discount", "average"):
            return discounted_optimum(self.kind, self.criterion == "total")
        return self.best

    def near(self, value):
        return pytest.approx(value, rel=2e-3 if self.is_hidden else 1e-5, abs=1e-9)

    def __str__(self):
        return f"{self.kind}-{self.criterion}{'-budget' * self.has_budget}"


@functools.cache
def made(kind, ends):
    return SOURCES[kind](ends=ends)


@functools.cache
def solved(cell):
    return aoilp.solve(cell.source, **cell.options)


@functools.cache
def discounted_optimum(kind, ends):
    return aoilp.solve(made(kind, ends), discount=0.8)


def assert_near_estimate(value, estimate):
    assert abs(value - estimate.mean) <= 1.5 * (estimate.high - estimate.low) + 1e-9
    assert estimate.high - estimate.low <= 0.2 * abs(value) + 0.1


def assert_attains(cell, policy):
    found = aoilp.evaluate(cell.source, policy, metric=cell.metric, **cell.when)
    assert found.objective == cell.near(cell.best.objective)


# What each function must give


def check_solve(cell, folder):
    best = cell.best
    assert best.certificate.lower <= best.objective <= best.certificate.upper
    assert best.scenario["solve"] == {"budgets": {}, "floors": {}} | cell.options
    if cell.has_budget:
        assert best.rates["sent"] == cell.near(LEVEL)
        assert best.objective > replace(cell, has_budget=False).best.objective


def check_method(method, cell, folder):
    found = aoilp.solve(cell.source, **cell.options, method=method)
    assert (found.method, found.objective) == (method, cell.near(cell.best.objective))


def check_evaluate(cell, folder):
    policy = cell.policy
    found = aoilp.evaluate(cell.source, policy, metric=cell.metric, **cell.when)
    assert found.values @ found.policy.mdp.start == cell.near(found.objective)
    if not refusal("solve", cell):
        assert found.objective == cell.near(policy.objective)
        assert aoilp.evaluate(cell.source, policy).rates == cell.near(policy.rates)


def check_steady_state(cell, folder):
    policy = cell.policy
    per = cell.when.get("per")
    steady = aoilp.steady_state(cell.source, policy, **({"per": per} if cell.is_hidden else {}))
    assert steady.rates == cell.near(
        aoilp.evaluate(cell.source, policy, average=True, per=per).rates
    )
    assert steady.distribution.sum() == pytest.approx(1)


def check_simulate(cell, folder):
    policy = cell.policy
    when = {"average": True} if cell.criterion == "discount" else cell.when
    given = {k: v for k, v in when.items() if k != "average"} if refusal("solve", cell) else {}
    run = aoilp.simulate(cell.source, policy, 10_000, **given)
    for name, rate in aoilp.evaluate(cell.source, policy, **when).rates.items():
        assert_near_estimate(rate, run.estimates[name])
    assert len(run.states) == len(run.actions) == len(run.trace["cost"])


def check_frontier(cell, folder):
    curve = aoilp.frontier(cell.source, "sent", **cell.when, minimize=cell.metric, tolerance=4e-6)
    level = LEVEL if cell.has_budget else np.inf
    assert np.interp(level, curve.rates, curve.objectives) == cell.near(cell.best.objective)
    last = aoilp.evaluate(cell.source, curve.policies[-1], metric=cell.metric, **cell.when)
    assert last.objective == cell.near(curve.objectives[-1])


def check_formulate(cell, folder):
    live = aoilp.formulate(cell.source, **cell.options)
    assert live.problem.solve(solver="HIGHS") == cell.near(cell.best.objective)
    assert_attains(cell, live.policy())


def check_lp_file(cell, folder):
    aoilp.export(cell.source, folder / "problem.lp", **cell.options)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(folder / "problem.lp"))
    highs.run()
    assert highs.getObjectiveValue() == cell.near(cell.best.objective)


def check_drn_file(cell, folder):
    """The file is read back as an MDP, with the layout that Storm documents."""
    aoilp.export(cell.source, folder / "model.drn", **cell.options)
    head, body = (folder / "model.drn").read_text().split("@model\n")
    names = head.split("@reward_models\n")[1].splitlines()[0].split()
    owners, amounts, rows, start = [], [], [], None
    for line in map(str.strip, body.splitlines()):
        if line.startswith("state"):
            state = int(line.split()[1])
            start = state if line.endswith("init") else start
        elif line.startswith("action"):
            owners.append(state)
            amounts.append([float(x) for x in line[line.index("[") + 1 : -1].split(",")])
            rows.append({})
        elif line and not line.startswith("//"):
            after, probability = line.split(":")
            rows[-1][int(after)] = float(probability)
    matrix = [[row.get(after, 0.0) for after in range(state + 1)] for row in rows]
    metrics = dict(zip(names, np.transpose(amounts), strict=True))
    mdp = aoilp.MDP.from_pairs(owners, matrix, metrics, start)
    assert aoilp.solve(mdp, **cell.options).objective == cell.near(cell.best.objective)


def check_environment(cell, folder):
    """An agent that always takes the last action gets the reward that `evaluate` gives."""
    ending = {k: v for k, v in cell.when.items() if k in ("horizon", "total")}
    env = aoilp.environment(cell.source, minimize=cell.metric, **ending)
    action, sums = len(env.actions) - 1, []
    slots = ending.get("horizon", 200 if ending else 3)
    for seed in range(150):
        env.reset(seed=seed)
        sums.append(0.0)
        for _ in range(slots):
            _, reward, has_ended, *_ = env.step(action)
            sums[-1] -= reward
            if has_ended:
                break
        assert has_ended == bool(ending)
    when = ending or {"horizon": slots}
    exact = aoilp.evaluate(cell.source, env.policy(lambda _: action), metric=cell.metric, **when)
    assert abs(np.mean(sums) - exact.objective) <= 5 * np.std(sums) / len(sums) ** 0.5 + 1e-9


def check_whittle(cell, folder):
    """Sending is optimal where its index is above 0."""
    found = aoilp.whittle(cell.source, "sent", **cell.when)
    assert found.indexable
    for number in (0, 1, 2):
        assert (found.indices[number] > 0) == (
            next(iter(cell.best.policy[cell.best.mdp.states[number]])) in ("send", 1)
        )


def check_schedule(cell, folder):
    """Two sources that share no limit are each on their own."""
    budgets = {"sent": 2 * LEVEL} if cell.has_budget else None
    plan = aoilp.schedule([cell.source] * 2, **cell.when, budgets=budgets, slots=2_000)
    assert plan.bound == pytest.approx(2 * cell.best.objective, rel=1e-4)


def check_thresholds(cell, folder):
    feature = {"hidden": "age", "joint": "state_0"}.get(cell.kind.split()[0], "state")
    best = cell.best
    action = next(a for a in best.mdp.actions if a in ("send", 1, ("send", "idle"), (1, 0)))
    found = aoilp.thresholds(best, feature, action=action)
    assert found.holds
    assert_attains(cell, found.policy)


def check_simplify(cell, folder):
    rule = aoilp.simplify(cell.best, leaves=2)
    found = aoilp.evaluate(cell.source, rule, metric=cell.metric, **cell.when)
    assert found.objective == cell.near(rule.objective)
    assert rule.objective >= cell.best.certificate.lower - 1e-6


def assert_same_solution(cell, copy):
    assert (copy.objective, copy.rates) == (cell.best.objective, cell.best.rates)
    assert (copy.scenario, copy.caps) == (cell.best.scenario, cell.best.caps)
    assert cell.is_hidden or copy.values == pytest.approx(cell.best.values)
    assert copy.cap_warning == cell.best.cap_warning
    assert cell.metric in repr(copy)
    assert aoilp.evaluate(cell.source, copy).objective == cell.near(copy.objective)
    assert aoilp.solve(copy.mdp, **cell.options).objective == cell.near(copy.objective)


def check_save(cell, folder):
    assert_same_solution(cell, reloaded(cell.best))


def check_pickle(cell, folder):
    assert_same_solution(cell, pickle.loads(pickle.dumps(cell.best)))


def check_policy_table(cell, folder):
    aoilp.write_policy(cell.best.policy, folder / "policy.csv")
    assert_attains(cell, aoilp.read_policy(cell.source, folder / "policy.csv"))


def check_controller(cell, folder):
    """On any path, the controller takes only actions that the policy may take there."""
    best, random = cell.best, np.random.default_rng(0)
    act, mdp = best.controller(), best.mdp
    if cell.is_hidden:
        for age in (1, 2, 3, 1):
            assert act(age) in best.policy[act.belief]
        return
    number = int(mdp.start.argmax())
    for _ in range(SLOTS):
        state = mdp.states[number]
        action = act(state.state if best.horizon else state)
        assert action in best.policy[state]
        is_taken = (mdp.pair_state == number) & (mdp.pair_action == mdp.actions.index(action))
        number = random.choice(mdp.n_states, p=mdp.transitions[is_taken].toarray()[0])


def check_sweep(cell, folder):
    model = functools.partial(SOURCES[cell.kind], ends=cell.criterion == "total")
    row = aoilp.sweep(model, {"p": [0.9]}, workers=1, **cell.options).rows[0]
    assert (row["status"], row["objective"]) == ("ok", cell.near(cell.best.objective))


def check_display(cell, folder):
    for result in (cell.best, aoilp.evaluate(cell.source, cell.best)):
        assert cell.metric in repr(result)
        assert cell.metric in result._repr_html_()


FUNCTIONS = {
    "solve": check_solve,
    "dual": functools.partial(check_method, "dual"),
    "primal": functools.partial(check_method, "primal"),
    "opi": functools.partial(check_method, "opi"),
    "evaluate": check_evaluate,
    "steady_state": check_steady_state,
    "simulate": check_simulate,
    "frontier": check_frontier,
    "formulate": check_formulate,
    "lp file": check_lp_file,
    "drn file": check_drn_file,
    "environment": check_environment,
    "whittle": check_whittle,
    "schedule": check_schedule,
    "thresholds": check_thresholds,
    "simplify": check_simplify,
    "save": check_save,
    "pickle": check_pickle,
    "policy table": check_policy_table,
    "controller": check_controller,
    "sweep": check_sweep,
    "display": check_display,
}
OF_A_SOLUTION = (
    "thresholds",
    "simplify",
    "save",
    "pickle",
    "policy table",
    "controller",
    "display",
)
BY_LP = ("dual", "primal", "frontier", "formulate", "lp file", "drn file")


def can_be_asked(function, cell):
    """Say whether the function has arguments for the cell, and whether its input exists."""
    if cell.kind == "timed":  # it supplies its horizon, unless the average or a total is named
        has_no_average = function in ("simulate", "environment") and "average" in cell.when
        if cell.criterion == "discount" or has_no_average:
            return False
    if function in OF_A_SOLUTION:
        return not refusal("solve", cell)
    if function in ("whittle", "schedule") and cell.criterion not in ("discount", "average"):
        return False
    if function == "whittle":  # a joint source has more than two actions
        return not cell.has_budget and not cell.kind.startswith("joint")
    if function == "environment":
        return not cell.has_budget and cell.criterion in ("average", "horizon", "total")
    return True


def refusal(function, cell):
    """Return the words that a refusal must have, and the calls that it advises; or None."""
    seen = replace(cell, kind=cell.kind.removeprefix("hidden "))
    untimed = replace(cell, kind="capped")
    endless = [replace(cell, criterion=name) for name in ("discount", "average")]
    if cell.is_hidden:
        if function in (*BY_LP, "opi"):
            advice = [(f, each) for f in ("solve", "sweep") for each in endless]
            return "hidden state", [*advice, ("solve", seen)]
        if function in ("solve", "sweep") and cell not in endless:
            return "the search for a controller", [(function, each) for each in (*endless, seen)]
        if function in ("whittle", "schedule"):
            return "hidden state", [(function, seen)]
        if function == "policy table":
            return "a controller", [("save", cell)]
        if function == "steady_state":  # its policy is that of a discount
            return None
    if function == "steady_state" and (cell.kind == "timed" or cell.criterion in ENDING):
        return "has no steady state", []
    if cell.kind == "timed" and function in ("whittle", "schedule"):
        return "built for a horizon", [(function, untimed)]
    if cell.kind == "timed" and cell.criterion not in HORIZONS:
        advice = [replace(cell, criterion="horizon"), untimed]
        return "built for a horizon", [(function, c) for c in advice if not refusal(function, c)]
    if function == "opi" and (cell.criterion != "discount" or cell.has_budget):
        return "method 'opi'", [("solve", cell)]
    if function == "drn file" and (cell.has_budget or cell.kind == "timed"):
        alone = replace(untimed if cell.kind == "timed" else cell, has_budget=False)
        return "DRN cannot hold", [("lp file", cell), (function, alone)]
    return None


def run(function, cell, folder):
    """Check one cell. Return the calls that its refusal advises."""
    if not (expected := refusal(function, cell)):
        FUNCTIONS[function](cell, folder)
        return []
    words, advice = expected
    with pytest.raises(aoilp.InvalidInput, match=words) as caught:
        FUNCTIONS[function](cell, folder)
    is_from_reference = any(entry.name == "solved" for entry in caught.traceback)
    assert is_from_reference == (function == "solve")
    assert any(str(caught.value).endswith(f"{row.reason}. {row.remedy}") for row in REFUSALS)
    return advice


CELLS = [Cell(*each) for each in itertools.product(SOURCES, CRITERIA, (False, True))]
TABLE = [(f, cell) for cell in CELLS for f in FUNCTIONS if can_be_asked(f, cell)]


def sampled():
    """Return every refused cell, and enough others for each pair of choices to occur together."""
    taken, met = set(), set()
    for number in np.random.default_rng(0).permutation(len(TABLE)):
        function, cell = TABLE[number]
        pairs = {cell, (function, cell.kind), (function, cell.criterion, cell.has_budget)}
        if refusal(function, cell) or os.environ.get("WHOLE_TABLE"):
            taken.add(number)
        elif not pairs <= met:
            taken.add(number)
            met |= pairs
    return [TABLE[number] for number in sorted(taken)]


@pytest.mark.parametrize(("function", "cell"), sampled(), ids=str)
def test_a_cell(function, cell, tmp_path):
    for advised in run(function, cell, tmp_path):
        assert not refusal(*advised)
        follow(*advised)


@functools.cache
def follow(function, cell):
    with tempfile.TemporaryDirectory() as folder:
        FUNCTIONS[function](cell, Path(folder))
