"""The scheduling problem: the sources, and the constraints on them.

Equal sources are grouped into one *kind*, which is solved only once.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, features_of, layout_of, with_parts
from aoilp.models import Builder, Built, Composite, Rules
from aoilp.problems import Constraint, Problem
from aoilp.reductions import pose, pose_any_objective


@dataclass(frozen=True, eq=False)
class Fleet:
    """``limits`` hold in every slot; ``budgets``, which include floors, hold on average.

    Attributes:
        kinds: The problem of each kind. It lists the fleet's shared constraints, and then its own.
        kind_of: Shape (N,), the kind of each source.
        ages: For each kind, the age of each state; or None if some kind has no field ``age``.
    """

    sources: tuple[MDP, ...]
    kinds: tuple[Problem, ...]
    kind_of: Ints
    ages: tuple[Floats, ...] | None
    limits: tuple[Constraint, ...]
    budgets: tuple[Constraint, ...]

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.limits + self.budgets

    @property
    def discount(self) -> float:
        return self.kinds[0].discount

    @cached_property
    def counts(self) -> Floats:
        return np.bincount(self.kind_of).astype(np.float64)

    @cached_property
    def metrics(self) -> list[str]:
        """The names of the metrics that any source has, with the objective first."""
        return list(dict.fromkeys([self.kinds[0].metric, *self.kinds[0].mdp.metrics]))

    def own_constraints(self, kind: int) -> tuple[Constraint, ...]:
        """Return the budgets and floors that hold for each source of a kind by itself."""
        return self.kinds[kind].constraints[len(self.constraints) :]

    @cached_property
    def has_own_constraints(self) -> bool:
        return any(map(self.own_constraints, range(len(self.kinds))))

    @cached_property
    def rows(self) -> Ints:
        """For each kind, its constraints' indices in `all_levels`, padded with that length."""
        shared = len(self.constraints)
        counts = np.array([len(kind.constraints) - shared for kind in self.kinds])
        own = shared + (counts.cumsum() - counts)[:, None] + np.arange(counts.max())
        own[np.arange(counts.max()) >= counts[:, None]] = shared + counts.sum()
        return np.hstack([np.tile(np.arange(shared), (len(counts), 1)), own])

    @cached_property
    def all_levels(self) -> Floats:
        """`levels`, then the levels of the per-source constraints, summed over each kind."""
        return np.append(
            self.levels, [n * c.sign * c.level for _, n, c in self.each_own_constraint()]
        )

    @cached_property
    def all_scales(self) -> Floats:
        own = [n * scale_of(c, [self.kinds[kind].mdp]) for kind, n, c in self.each_own_constraint()]
        return np.append(self.scales, own)

    def each_own_constraint(self) -> Iterator[tuple[int, float, Constraint]]:
        """Yield (kind, number of sources of that kind, constraint) for per-source constraints."""
        for kind, count in enumerate(self.counts.tolist()):
            yield from ((kind, count, constraint) for constraint in self.own_constraints(kind))

    def priced(self, kind: int, prices: Floats, with_cost: bool = True) -> Floats:
        """Return a kind's Lagrangian cost, given a Lagrange multiplier for each of `all_levels`."""
        problem = self.kinds[kind]
        return problem.lagrangian_cost(
            prices[self.rows[kind, : len(problem.constraints)]], with_cost
        )

    @cached_property
    def rounds(self) -> float:
        """About how many slots it takes to serve every source once."""
        count = len(self.limits)
        return float((self.most / self.scales)[:count][self.levels[:count] > 0].max(initial=1.0))

    @cached_property
    def levels(self) -> Floats:
        """The right-hand side of each shared constraint, with floors negated to read as <=."""
        return np.array([constraint.sign * constraint.level for constraint in self.constraints])

    @cached_property
    def scales(self) -> Floats:
        """The magnitude against which the violation of each shared constraint is measured."""
        return np.array(
            [scale_of(constraint, [k.mdp for k in self.kinds]) for constraint in self.constraints]
        )

    @cached_property
    def most(self) -> Floats:
        """The most that all sources can add to each shared constraint in one slot."""
        return self.counts @ np.array([self.uses(k).max(axis=0) for k in range(len(self.kinds))])

    def uses(self, kind: int) -> Floats:
        """Return what each pair (a row) adds to each shared constraint (a column)."""
        mdp = self.kinds[kind].mdp
        columns = [
            constraint.sign * mdp.metrics[constraint.metric] for constraint in self.constraints
        ]
        return np.array(columns).reshape(len(columns), mdp.n_pairs).T

    def sample(self, step: int) -> "Fleet":
        """Return a fleet of one in every ``step`` kinds, with the levels scaled to its size."""
        # A fixed shuffle, since a table's rows often repeat a pattern.
        kept = np.sort(np.random.default_rng(0).permutation(len(self.kinds))[::step])
        sources = np.flatnonzero(np.isin(self.kind_of, kept))
        share = len(sources) / len(self.sources)
        constraints = tuple(
            replace(constraint, level=share * constraint.level) for constraint in self.constraints
        )
        return Fleet(
            tuple(self.sources[source] for source in sources),
            tuple(self.kinds[kind] for kind in kept),
            np.searchsorted(kept, self.kind_of[sources]),
            None,
            constraints[: len(self.limits)],
            constraints[len(self.limits) :],
        )

    def without_redundant_constraints(self) -> "Fleet":
        """Drop each limit that no actions can exceed, and each budget that a limit implies."""
        limits = tuple(
            c for c, total in zip(self.limits, self.most, strict=False) if total > c.level
        )
        levels = {constraint.metric: constraint.level for constraint in self.limits}
        budgets = tuple(
            c for c in self.budgets if c.sign < 0 or c.level < levels.get(c.metric, np.inf)
        )
        kinds = tuple(
            replace(kind, constraints=limits + budgets + self.own_constraints(number))
            for number, kind in enumerate(self.kinds)
        )
        return replace(self, kinds=kinds, limits=limits, budgets=budgets)


def pose_fleet(mdps: Iterable[MDP], limits: Mapping[str, float] | None, **options: Any) -> Fleet:
    """Check the arguments. ``options`` are those of `pose`, but a level may be a list."""
    sources = checked_sources(mdps)
    complete = with_all_metrics(sources)
    in_slots = checked_limits(complete, limits)
    own = [list[Constraint]() for _ in sources]
    for key, sign in (("budgets", 1), ("floors", -1)):
        given = options.get(key)
        lists = (
            {k: v for k, v in given.items() if _is_list(v)} if isinstance(given, Mapping) else {}
        )
        for name, levels in lists.items():
            checks.one_of("metric", name, complete[0].metrics)
            for constraints, level in zip(own, _one_each(key, name, levels, len(own)), strict=True):
                constraints += [] if level is None else [Constraint(name, sign, level)]
        if lists and given:
            options[key] = {name: level for name, level in given.items() if name not in lists}
    first = pose(complete[0], **options)

    kinds: dict[tuple[bytes, tuple[Constraint, ...]], int] = {}
    known: dict[int, tuple[bytes, Floats | None]] = {}
    problems, ages, kind_of = list[Problem](), [], []
    for mdp, constraints in zip(complete, own, strict=True):
        if id(mdp) not in known:
            watch.checkpoint()
            known[id(mdp)] = _fingerprint(mdp, own_ages := _ages(mdp)), own_ages
        kind_of.append(kinds.setdefault((known[id(mdp)][0], tuple(constraints)), len(kinds)))
        if kind_of[-1] == len(problems):
            problems.append(
                replace(first, mdp=mdp, constraints=(*in_slots, *first.constraints, *constraints))
            )
            ages.append(known[id(mdp)][1])
    known_ages = tuple(own for own in ages if own is not None)
    return Fleet(
        complete,
        tuple(problems),
        np.array(kind_of),
        known_ages if len(known_ages) == len(ages) else None,
        in_slots,
        first.constraints,
    )


def _is_list(levels: object) -> bool:
    return (
        isinstance(levels, Iterable)
        and not isinstance(levels, str)
        and getattr(levels, "ndim", 1) > 0
    )


def _one_each(key: str, metric: str, levels: Any, count: int) -> list[float | None]:
    if isinstance(levels, Mapping | Set):
        raise InvalidInput(f"{key} on {metric} must be one rate, or a list in the sources' order")
    if len(levels := list(levels)) != count:
        raise InvalidInput(
            f"{key} lists {len(levels):,} rates for {metric}, but there are {count:,} sources; "
            "give one for each, with None for a source that has no such constraint"
        )
    what = f"each {key[:-1]} on {metric}"
    return [None if level is None else checks.finite(what, level) for level in levels]


def listed_sources(mdps: Iterable[Any]) -> tuple[Any, ...]:
    if not isinstance(mdps, Iterable) or isinstance(mdps, Mapping | str):
        raise InvalidInput(
            f"mdps must be a list with an MDP for each source, as in [link] * 10, not a "
            f"{type(mdps).__name__}"
        )
    sources = tuple(mdps)
    if not sources:
        raise InvalidInput("mdps is empty; give an MDP for each source")
    for number, source in enumerate(sources):
        if not (callable(source) or isinstance(source, MDP | Built | Rules | Builder | Composite)):
            raise InvalidInput(
                f"source {number} must be an MDP or a model, not a {type(source).__name__}"
            )
    return sources


def checked_sources(mdps: Iterable[MDP]) -> tuple[MDP, ...]:
    sources = tuple(mdps)
    for mdp in {id(mdp): mdp for mdp in sources}.values():
        pose_any_objective(mdp, "source")
    return sources


def checked_limits(
    sources: Sequence[MDP], limits: Mapping[str, float] | None
) -> tuple[Constraint, ...]:
    if not isinstance(limits, Mapping | None):
        raise InvalidInput("limits must map metrics to amounts in a slot, as in {'sent': 1}")
    constraints = []
    for name, amount in (limits or {}).items():
        checks.one_of("metric", name, sources[0].metrics)
        constraints.append(Constraint(name, 1, checks.finite(f"the limit on {name}", amount)))
    return tuple(constraints)


def limits_text(limits: Sequence[Constraint]) -> str:
    return f"the limit{'s' * (len(limits) > 1)} {' and '.join(map(str, limits))}"


def with_all_metrics(sources: Sequence[MDP]) -> tuple[MDP, ...]:
    """Return the sources with all metrics, where one that a source lacks counts as 0."""
    distinct = {id(mdp): mdp for mdp in sources}
    names = dict.fromkeys(name for mdp in distinct.values() for name in mdp.metrics)
    for key, mdp in distinct.items():
        if len(own := layout_of(mdp).metrics) < len(names):
            zeros = np.zeros(mdp.n_pairs)
            distinct[key] = with_parts(mdp, metrics={name: own.get(name, zeros) for name in names})
    return tuple(distinct[id(mdp)] for mdp in sources)


def scale_of(constraint: Constraint, mdps: Sequence[MDP]) -> float:
    """Return the magnitude of the level or, for a level of 0, of the least non-zero amount."""
    if constraint.level:
        return abs(constraint.level)
    amounts = np.abs(np.concatenate([mdp.metrics[constraint.metric] for mdp in mdps]))
    return float(amounts[amounts > 0].min()) if amounts.any() else 1.0


def _ages(mdp: MDP) -> Floats | None:
    features = features_of(mdp)
    return features.table()["age"].astype(np.float64) if "age" in features.names else None


def _fingerprint(mdp: MDP, ages: Floats | None) -> bytes:
    """Return a hash of the MDP's arrays, which ignores the names of states and actions."""
    matrix, metrics = mdp.transitions, layout_of(mdp).metrics
    arrays = [mdp.pair_state, matrix.indptr, matrix.indices, matrix.data, mdp.start]
    arrays += [*metrics.values(), np.empty(0) if ages is None else ages]
    digest = hashlib.sha256(
        repr([list(metrics), [(a.dtype.char, a.size) for a in arrays]]).encode()
    )
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()
