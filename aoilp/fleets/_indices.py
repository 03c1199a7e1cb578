"""The result of `whittle`."""

from dataclasses import dataclass
from typing import Any

from aoilp._runtime.arrays import Floats
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, Reported
from aoilp._runtime.text import counted, criterion_text
from aoilp.mdp import MDP, label


@dataclass(frozen=True, eq=False, repr=False)
class Indices(Reported):
    """Whittle's indices of one source.

    Attributes:
        indices: Shape (S,): for each state, the price of a unit of ``metric`` above which the
            passive action is optimal. It is ``inf`` where a state uses the metric at any price,
            ``-inf`` where it never does, and NaN where it has no index, or none that has settled.
        indexable: Whether every state that is passive at some price is passive at all higher ones.
        counterexample: A state for which this fails, or None.
    """

    indices: Floats
    indexable: bool
    counterexample: Any
    mdp: MDP
    metric: str
    discount: float | None
    _turning_prices: tuple[float, ...]
    _cap_warning: Lazy[str | None]

    @property
    def cap_warning(self) -> str | None:
        """Which indices a cap changes, or None."""
        return self._cap_warning()

    def _report(self) -> Report:
        verdict = "yes"
        if not self.indexable:
            to_passive, to_active = self._turning_prices
            verdict = (
                f"no; state {label(self.counterexample)} is passive above a price of "
                f"{to_passive:.6g}, but active again above {to_active:.6g}"
            )
        shown = [f"{index:.6g}" for index in self.indices[:4]] + ["..."] * (len(self.indices) > 4)
        return Report(
            f"Indices: Whittle's indices for {self.metric}, {criterion_text(self.discount)}",
            {"Indexable": verdict, counted(len(self.indices), "state"): ", ".join(shown)},
            cap_warning=self.cap_warning,
        )
