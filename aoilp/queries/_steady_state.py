"""The steady state of a policy: where it spends its time in the long run, from the start.

This is the chain's limiting (Cesàro) distribution: each recurrent class's stationary distribution,
weighted by the probability of ending in that class. `_long_run` solves the equations.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, Reported
from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import CAP_CHANGE, PERCENTILE_MARGIN
from aoilp.chains import (
    LongRun,
    as_graph,
    chain_of,
    classes_by_networkx,
    long_run_occupation,
    periods,
)
from aoilp.mdp import MDP, Policy, feature_column
from aoilp.problems import CapNotes, Evaluation, Score, cap_check, rates_table
from aoilp.queries._evaluate import score_with_warning
from aoilp.reductions import caps_of, pose_for_policy

# networkx takes some 10 microseconds a state, a hundred times as long as SciPy.
_NETWORKX_STATES = 5_000


@dataclass(frozen=True, eq=False, repr=False)
class RecurrentClass:
    """A recurrent class: its states by number, its period, and the probability of ending in it."""

    states: Ints
    period: int
    probability: float

    def __repr__(self) -> str:
        return (
            f"<RecurrentClass: {counted(len(self.states), 'state')}, period {self.period}, "
            f"probability {self.probability:.6g}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Reported):
    """Long-run time averages, which exist for periodic chains too.

    Attributes:
        distribution: Shape (S,), the share of time in each state of ``policy.mdp``.
        rates: The long-run mean of each metric.
        classes: The recurrent classes reached from the start, the likeliest first.
        per: The metric that measures time, to which the rates are ratios; or None.
        caps: For each field whose cap aoilp chose, that cap.
    """

    policy: Policy
    distribution: Floats
    rates: Mapping[str, float]
    classes: tuple[RecurrentClass, ...]
    per: str | None
    caps: Mapping[str, int]
    _cap_notes: Lazy[CapNotes]
    _loop: "SteadyState | None" = None  # for a controller: that of the closed loop

    @property
    def cap_warning(self) -> str | None:
        """Why a cap on some field may change these rates, or None."""
        return self._cap_notes().warning

    @cached_property
    def graph(self) -> Any:
        """The chain on the states reached, as a `networkx.DiGraph` whose nodes are state numbers.

        Nodes carry ``state`` and ``share``, and edges ``probability``.
        """
        import networkx as nx

        mdp = self.policy.mdp
        chain = chain_of(mdp, self.policy)
        graph = nx.relabel_nodes(as_graph(chain.matrix), dict(enumerate(chain.states.tolist())))
        for number, attributes in graph.nodes(data=True):
            attributes.update(state=mdp.states[number], share=float(self.distribution[number]))
        return graph

    def most_visited(self, count: int = 10) -> dict[Any, float]:
        """Return the states with the greatest shares of time, the greatest first."""
        visited = np.flatnonzero(self.distribution)
        ranked = visited[np.argsort(-self.distribution[visited], kind="stable")]
        top = ranked[: checks.integer("count", count, least=0)].tolist()
        return {self.policy.mdp.states[number]: float(self.distribution[number]) for number in top}

    def age_distribution(self, feature: str = "age") -> dict[float, float]:
        """Return the share of time at each value of a feature, or of a numeric field."""
        shares = self._shares(feature)
        self._warn_at_cap(feature, [age for age, share in shares.items() if share > CAP_CHANGE])
        return shares

    def age_percentile(self, percent: float, feature: str = "age") -> float:
        """Return the least value of a feature that is not exceeded in ``percent`` of the slots."""
        share = checks.probability("percent / 100", checks.finite("percent", percent) / 100)
        ages, shares = zip(*self._shares(feature).items(), strict=True)
        place = int(np.searchsorted(np.cumsum(shares), share - PERCENTILE_MARGIN))
        age = ages[min(place, len(ages) - 1)]
        self._warn_at_cap(feature, [age])
        return age

    def _shares(self, feature: str) -> dict[float, float]:
        if self._loop:
            return self._loop._shares(feature)
        visited = np.flatnonzero(self.distribution)
        column = feature_column(self.policy.mdp, feature, visited)
        ages, where = np.unique(column, return_inverse=True)
        shares = np.bincount(where, self.distribution[visited])
        return dict(zip(ages.tolist(), shares.tolist(), strict=True))

    def _warn_at_cap(self, feature: str, values: list[float]) -> None:
        """A cap may cut the distribution short although it changes no rate."""
        for cap in caps_of(self.policy.mdp):
            if cap.field.name == feature and cap.top in map(abs, values) and not self.cap_warning:
                share = sum(p for age, p in self._shares(feature).items() if abs(age) == cap.top)
                warnings.warn(
                    f"{feature} is at its cap of {cap.top:,} for {100 * share:.3g}% of the time. "
                    "That value stands for all higher ones, so a percentile there is only a lower "
                    "bound. To see more of the distribution, give the model a higher cap.",
                    stacklevel=3,
                )

    def _report(self) -> Report:
        classes = counted(len(self.classes), "recurrent class", "recurrent classes")
        states = counted(sum(len(each.states) for each in self.classes), "state")
        rates = rates_table(self.policy.mdp, f"Per {self.per or 'slot'}", {"Long run": self.rates})
        return Report(
            f"SteadyState: {classes}, {states}",
            tables={"rates": rates},
            notes=[cap_check(self._cap_notes)],
        )


def steady_state(
    mdp: MDP | Any,
    policy: Policy | Evaluation | Callable[[Any], Any],
    *,
    per: str | None = None,
    time_limit: float | None = None,
) -> SteadyState:
    """Return the recurrent classes that ``policy`` reaches from the start, and its long run.

    Args:
        mdp: An MDP, or a model. If its rules have no cap, it gets caps as in `evaluate`.
        policy: A `Solution`, a `Policy`, a `Rule` or a function of the state.
        per: The metric that measures the length of a step; by default, that of a `Solution`.
    """
    with watch.limited(time_limit):
        found = score_with_warning(
            *pose_for_policy(mdp, policy, "steady_state", long_run=True, per=per)
        )
        watch.checkpoint("Finding the steady state")
        steady = _steady_state(found)
    return _summed(steady, *found.as_given) if found.as_given else steady


def _steady_state(found: Score) -> SteadyState:
    problem, mdp = found.problem, found.problem.mdp
    chain = chain_of(mdp, found.policy)
    known = classes_by_networkx(chain.matrix) if len(chain.states) <= _NETWORKX_STATES else None
    long_run = LongRun(chain.matrix, known, chain.absolute_amounts)
    endings = long_run.endings(chain.start)
    occupation = long_run_occupation(chain, long_run, endings, problem.per)
    if not (time := problem.time(occupation)):
        raise problem.criterion.why_not_finite(mdp, occupation, problem.metric)
    lengths = mdp.metrics[problem.per][occupation.pairs] if problem.per else 1.0
    weights = occupation.weights * lengths / time
    shares = np.bincount(mdp.pair_state[occupation.pairs], weights, mdp.n_states)
    members = chain.states[long_run.recurrent]
    members = members[np.lexsort((members, long_run.classes[long_run.recurrent]))]
    classes = map(
        RecurrentClass,
        np.split(frozen(members), long_run.sizes.cumsum()[:-1]),
        periods(chain.matrix, long_run.classes).tolist(),
        endings.tolist(),
    )
    return SteadyState(
        policy=found.policy,
        distribution=frozen(shares.astype(np.float64)),
        rates=problem.rates(occupation),
        classes=tuple(sorted(classes, key=lambda c: (-c.probability, c.states[0]))),
        per=problem.per,
        caps=found.caps,
        _cap_notes=found.cap_notes,
    )


def _summed(steady: SteadyState, policy: Policy, numbers: Ints) -> SteadyState:
    """Sum the steady state onto the states of ``policy``; ``numbers`` gives each state's."""
    shares = np.bincount(numbers, steady.distribution, policy.mdp.n_states).astype(np.float64)
    classes = tuple(replace(c, states=np.unique(numbers[c.states])) for c in steady.classes)
    return replace(
        steady, policy=policy, distribution=frozen(shares), classes=classes, _loop=steady
    )
