"""`Plan`: a fleet's schedule, with its proven bound and its simulated value."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.numbers import rounded_down, rounded_up
from aoilp._runtime.report import Report, Reported, Table, as_dicts, attributes
from aoilp._runtime.text import counted, criterion_text
from aoilp.errors import Infeasible, InvalidInput
from aoilp.fleets._outcomes import Decider
from aoilp.mdp import MDP, number_of, origin_of
from aoilp.problems import CapNotes
from aoilp.reductions import cap_remarks
from aoilp.simulation import Estimate

RULES = {
    "prices": "priorities from the LP's prices",
    "whittle": "Whittle's indices",
    "most_urgent_first": "most urgent first",
    "relaxed_policies": "each source's policy in the relaxed LP, as far as the limits allow",
    "debts": "priorities from the LP's prices and from virtual queues (debts)",
    "round_robin": "round robin",
    "greedy": "greedy",
    "oldest_first": "oldest first",
    "independent": "each source follows its own optimal policy",
    "joint": "the optimal policy of the joint MDP",
}


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Reported):
    """A schedule for many sources. Objectives are sums over the sources, in `solve`'s units.

    Attributes:
        bound: A proven bound on the optimum: no schedule that meets the constraints does better.
        estimate: The schedule's objective, with a 95% confidence interval; exact if ``slots`` is 0.
        gap: The distance from the bound to the estimate, as a share of the bound.
        baselines: The simulated objective of each simple rule that met the limits.
        prices: For each constrained metric, its Lagrange multiplier: how much the bound improves
            for each unit by which the constraint is relaxed.
        rates: Each metric's rate, summed over the sources.
        source_rates: For each metric, an array with the rate of each source.
        starved: The sources that the schedule never lets use a limited metric.
        missed: The metrics whose budgets or floors the schedule violated in simulation.
        rule: How the schedule decides, such as ``prices`` or ``whittle``.
        slots: The number of slots that were simulated for the estimate.
        mdps: The sources. Those given as models without caps have the caps that aoilp chose.
        source_budgets: For each metric whose budget was a list, each source's budget or None.
        source_floors: The same for floors.
        source_prices: For those metrics, an array with the price of each source's constraint.
    """

    bound: float
    estimate: Estimate
    gap: float
    baselines: Mapping[str, Estimate]
    prices: Mapping[str, float]
    rates: Mapping[str, Estimate]
    source_rates: Mapping[str, Floats]
    starved: tuple[int, ...]
    missed: tuple[str, ...]
    rule: str
    slots: int
    mdps: tuple[MDP, ...]
    metric: str
    maximized: bool
    discount: float | None
    limits: Mapping[str, float]
    budgets: Mapping[str, float]
    floors: Mapping[str, float]
    source_budgets: Mapping[str, tuple[float | None, ...]]
    source_floors: Mapping[str, tuple[float | None, ...]]
    source_prices: Mapping[str, Floats]
    _decider: Decider
    _has_memory: bool
    _without_memory: Decider | None
    _random: np.random.Generator
    _notes: tuple[str, ...]
    _cap_notes: Lazy[CapNotes]
    _prose_width = 80

    @property
    def cap_warning(self) -> str | None:
        """A warning that a cap may affect the bound or the estimate, or None."""
        return self._cap_notes().warning

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats on the plan's numbers, as sentences."""
        caps: dict[str, int] = {}
        for mdp in self.mdps:
            for name, cap in origin_of(mdp).caps_by_name.items():
                caps[name] = max(cap, caps.get(name, 0))
        return (*self._notes, *cap_remarks(caps, self._cap_notes(), *set(self.mdps)))

    def decide(self, states: Iterable[Any]) -> tuple[Any, ...]:
        """Return an action for each source, given the state of each.

        This method remembers no earlier slot, and its random draws come from the plan's seed. If
        the plan's rule needs memory, use `controller`: this method then warns and follows the best
        memoryless rule, or raises `InvalidInput` if there is none.

        Raises:
            Infeasible: If the plan has no actions for these states that meet the limits.
        """
        if not self._has_memory:
            return self._decided(self._decider, self._random, states)
        advice = "this plan's rule remembers earlier slots, so run it with plan.controller()"
        if not self._without_memory:
            raise InvalidInput(advice)
        warnings.warn(
            f"{advice}; decide follows a memoryless rule, to which the estimate does not apply",
            stacklevel=2,
        )
        return self._decided(self._without_memory, self._random, states)

    def controller(self, seed: int = 0) -> Callable[[Iterable[Any]], tuple[Any, ...]]:
        """Return ``act(states) -> actions``, to be called once in each slot, from the first on.

        It runs the rule whose value ``estimate`` gives, and keeps that rule's memory between calls.
        """
        random = np.random.default_rng(checks.integer("seed", seed, least=0))
        return partial(self._decided, self._decider.started(), random)

    def _decided(
        self, decider: Decider, random: np.random.Generator, states: Iterable[Any]
    ) -> tuple[Any, ...]:
        given = list(states) if isinstance(states, Iterable) else [states]
        if len(given) != len(self.mdps):
            raise InvalidInput(
                f"the plan takes a state for each of {counted(len(self.mdps), 'source')}, "
                f"not {len(given):,}"
            )
        numbers = np.empty(len(given), dtype=np.int64)
        for source, (mdp, state) in enumerate(zip(self.mdps, given, strict=True)):
            if (number := number_of(mdp, state)) is None:
                raise InvalidInput(
                    f"{checks.shown(state)} is not a state of source {source}; its states look "
                    f"like {mdp.states[0]!r}"
                )
            numbers[source] = number
        pairs = decider(numbers, random)
        if pairs is None:
            raise Infeasible(
                f"from these states the plan cannot keep the limit on {' and '.join(self.limits)}",
                conflict=tuple(self.limits),
            )
        chosen = zip(self.mdps, pairs.tolist(), strict=True)
        return tuple(mdp.actions[mdp.pair_action[pair]] for mdp, pair in chosen)

    def _report(self) -> Report:
        bound = (rounded_up if self.maximized else rounded_down)(self.bound)
        how = f"simulated for {counted(self.slots, 'slot')}" if self.slots else "exact"
        facts = {
            "Goal": self._goal(),
            "Bound": f"{bound} (proven: no schedule does better)",
            "Schedule": f"{self.estimate.mean:.6g} ({how})",
            "Gap": f"{self.gap:.2%}",
            "Rule": RULES[self.rule],
        }
        data = attributes(self, "metric", "maximized", "discount", "limits", "budgets", "floors")
        data |= attributes(self, "bound", "gap", "prices", "rule", "slots", "missed", "notes")
        data |= {"cap_warning": self.cap_warning} if self.cap_warning else {}
        data |= {
            "estimate": asdict(self.estimate),
            "baselines": as_dicts(self.baselines),
            "rates": as_dicts(self.rates),
        }
        title = f"Plan for {counted(len(self.mdps), 'source')}"
        return Report(title, facts, tables=self._tables(), notes=list(data["notes"]), data=data)

    def _goal(self) -> str:
        parts = [f"the {'greatest' if self.maximized else 'least'} total {self.metric}"]
        parts += [criterion_text(self.discount)]
        parts += [f"{name} <= {amount:.12g} in every slot" for name, amount in self.limits.items()]
        parts += [f"{name} <= {rate:.12g} on average" for name, rate in self.budgets.items()]
        parts += [f"{name} >= {rate:.12g} on average" for name, rate in self.floors.items()]
        parts += [f"a budget on {name} for each source" for name in self.source_budgets]
        parts += [f"a floor on {name} for each source" for name in self.source_floors]
        return ", ".join(parts)

    def _tables(self) -> dict[str, Table]:
        simulated = {"schedule": self.estimate} if self.slots else {}
        objectives = Table(
            ["Simulated", "Objective", "95% from", "to"],
            [[name, *astuple(value)] for name, value in {**simulated, **self.baselines}.items()],
        )
        constrained = {**self.limits, **self.budgets, **self.floors, **self.source_prices}
        rows = [
            (name, self.rates[name].mean, each.min(), each.max())
            for name, each in self.source_rates.items()
            if name in constrained
        ]
        brief = {
            f"Rate of {name}": f"{whole:.4g} a slot, from {least:.3g} to {most:.3g} for a source"
            for name, whole, least, most in rows
        }
        rates = Table(["Rate", "Sum of all", "Least of a source", "Greatest"], rows, brief=brief)
        tables = {"objectives": objectives, "rates": rates}
        return {name: table for name, table in tables.items() if table.rows}
