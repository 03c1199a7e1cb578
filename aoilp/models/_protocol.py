"""The members that a model may have. aoilp uses every model only through these.

That includes the shared queue. A model needs no base class. It must have the members of `Rules` or
of `Builder`, and may have any members of `Model`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

if TYPE_CHECKING:
    from aoilp._runtime.arrays import Floats, Ints
    from aoilp.mdp import MDP, Caps, Field, Policy


@runtime_checkable
class Rules(Protocol):
    """A model that `explore` builds. Its members are the first three arguments of `explore`."""

    @property
    def start(self) -> Any: ...

    def actions(self, state: Any) -> Iterable[Any]: ...

    def transitions(
        self, state: Any, action: Any
    ) -> Iterable[tuple[Any, Any, Mapping[str, Any]]]: ...


@runtime_checkable
class Builder(Protocol):
    """A model that makes its own MDP. ``build`` gets ``memory_limit`` if it takes one."""

    def build(self) -> MDP: ...


class Composite:
    """A model that aoilp makes from others. It builds its own MDP, but can be given caps."""

    def start_level(self, field: Field) -> int:
        """Return the field's largest absolute value among the start states."""
        raise NotImplementedError

    def build_within(
        self, caps: Caps, horizon: int | None, memory_limit: float | str | None
    ) -> MDP:
        """Return the MDP, or raise `EndlessFields` if more caps are needed."""
        raise NotImplementedError


class Simulator(Protocol):
    """A simulation of one policy. It does not use the MDP's matrices, so it can check them."""

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """The least and the greatest amount in one slot, for each metric that it counts."""

    def restart(self) -> None:
        """Return to the start state, and reset the random numbers to their seed."""

    def run(self, slots: int) -> tuple[Mapping[str, Floats], Ints]:
        """Simulate further slots. Return each metric's amounts, and the pair taken in each slot."""


class Model(Protocol):
    """The optional members of a model.

    Attributes:
        vectorized: As for `explore`.
        max_states: As for `explore`.
        baselines: Simple policies by name, as functions of the state, or a method that returns
            them.
        baseline_names: The names of the baselines in the MDP that the model's ``build`` returns.
        metric_meanings: A phrase for each metric, which reports print.
        trace_events: The metrics that a drawn trace marks, each with its legend.
        state_legend: A sentence on how to read a printed state.
        fixed_caps: The fields whose largest value is part of the problem. They cause no warning.
    """

    vectorized: bool
    max_states: int
    baselines: Mapping[str, Callable[[Any], Any]]
    baseline_names: Sequence[str]
    metric_meanings: Mapping[str, str]
    trace_events: Mapping[str, str]
    state_legend: str
    fixed_caps: Sequence[str]

    def order(self, state: Any) -> Any:
        """As for `explore`."""

    def features(self, state: Any) -> Mapping[str, float]:
        """Return the numbers that describe a state, to be used in place of its fields."""

    def observation(self, state: Any) -> Any:
        """Return all that the controller sees of a state: any hashable value."""

    def bytes_needed(self) -> float | None:
        """Return the memory that building and solving would take, without building."""

    def simulator(self, policy: Policy, seed: int) -> Simulator | None:
        """Return a simulator in the start state, or None to let aoilp simulate the MDP."""
