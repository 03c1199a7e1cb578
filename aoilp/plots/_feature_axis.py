"""An axis of a figure that has one cell for each value of a feature."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator
from numpy.typing import ArrayLike, NDArray

from aoilp._runtime.arrays import Flags, Floats
from aoilp.errors import InvalidInput
from aoilp.plots._style import literal

# An axis with more than _MOST_UNCUT values is cut off at the _SHARE_SHOWN quantile of the time on
# each side, plus a margin of _BEYOND times the range between those quantiles.
_MOST_UNCUT, _SHARE_SHOWN, _BEYOND = 50, 0.9999, 0.25
# With more values than this, several values share a cell.
_MOST_CELLS = 150
# Gaps that differ by less than this share count as equal.
_EVEN = 1e-6
_MOST_TICKS = 6


@dataclass(frozen=True)
class FeatureAxis:
    """All cells are drawn equally wide, so unevenly spaced values get a nonlinear scale.

    Attributes:
        values: The values shown, ascending. Their ranks are the *places* along the axis.
        span: The least and the greatest of all values, shown or not.
        step: The number of values in a cell.
    """

    name: str
    values: Floats
    span: tuple[float, float]
    step: int

    @classmethod
    def of(
        cls, name: str, column: NDArray[Any], weights: Floats, is_needed: Flags | None = None
    ) -> "FeatureAxis":
        """``weights`` is the time spent at each entry. Those that ``is_needed`` marks are shown."""
        values, ranks = np.unique(column, return_inverse=True)
        if not len(values):
            raise InvalidInput(f"the feature {name} has no finite value; draw another feature")
        span, values = (float(values[0]), float(values[-1])), values.astype(np.float64)
        if len(values) > _MOST_UNCUT and weights.any():
            shares = np.cumsum(np.bincount(ranks, weights)) / weights.sum()
            needed = np.searchsorted(shares, [1 - _SHARE_SHOWN, _SHARE_SHOWN])
            needed = needed if is_needed is None else np.concatenate([needed, ranks[is_needed]])
            margin = int(_BEYOND * np.ptp(needed)) + 2
            values = values[max(needed.min() - margin, 0) : needed.max() + margin + 1]
        return cls(name, values, span, -(-len(values) // _MOST_CELLS))

    @property
    def edge_places(self) -> Floats:
        return np.append(np.arange(0, len(self.values), self.step), len(self.values)) - 0.5

    @property
    def edges(self) -> Floats:
        return self.value_at(self.edge_places)

    @property
    def centres(self) -> Floats:
        return self.value_at((self.edge_places[:-1] + self.edge_places[1:]) / 2)

    @property
    def is_even(self) -> bool:
        gaps = np.diff(self.values)
        return len(gaps) < 2 or bool(np.ptp(gaps) <= _EVEN * gaps.max())

    def value_at(self, places: ArrayLike) -> Floats:
        return _extended_interpolation(*self._knots, places)

    def apply(self, ax: Axes, side: Literal["x", "y"], room: float = 0.0) -> None:
        """Set the scale, ticks, label and range. ``room`` extends the upper end by that share."""
        axis, count = getattr(ax, f"{side}axis"), len(self.values)
        low, high = self.edges[[0, -1]]
        if self.is_even:
            is_integer = (self.values % 1 == 0).all()
            locator = MaxNLocator(integer=True, min_n_ticks=1) if is_integer else AutoLocator()
            axis.set_ticks([tick for tick in locator.tick_values(low, high) if low <= tick <= high])
        else:
            places_of = partial(_extended_interpolation, *self._knots[::-1])
            getattr(ax, f"set_{side}scale")("function", functions=(places_of, self.value_at))
            ticks = self.values[:: -(-count // _MOST_TICKS)]
            axis.set_ticks(ticks, _distinct_texts(ticks))
        getattr(ax, f"set_{side}lim")(low, float(self.value_at(count - 0.5 + room * count)))
        notes = [] if self.is_even else ["not to scale"]
        if self.span[0] < low or self.span[1] > high:
            notes.append(f"its whole range is {self.span[0]:g} to {self.span[1]:g}")
        axis.set_label_text(literal(self.name) + (f" ({'; '.join(notes)})" if notes else ""))

    @property
    def _knots(self) -> tuple[Floats, Floats]:
        values = self.values if len(self.values) > 1 else self.values + np.arange(2)
        return np.arange(len(values), dtype=np.float64), values


def _extended_interpolation(known_x: Floats, known_y: Floats, x: ArrayLike) -> Floats:
    """Interpolate linearly, and continue the first and the last piece beyond the ends."""
    x = np.asarray(x, dtype=np.float64)
    piece = np.clip(np.searchsorted(known_x, x) - 1, 0, len(known_x) - 2)
    share = (x - known_x[piece]) / (known_x[piece + 1] - known_x[piece])
    return known_y[piece] + share * (known_y[piece + 1] - known_y[piece])


def _distinct_texts(values: Floats) -> list[str]:
    """Return short labels that differ from each other. Integers of up to six digits stay exact."""
    is_exact = (values % 1 == 0) & (np.abs(values) < 1e6)
    for digits in range(3, 17):
        texts = np.where(is_exact, np.char.mod("%.0f", values), np.char.mod(f"%.{digits}g", values))
        if len(set(texts)) == len(values):
            break
    return texts.tolist()
