"""What all figures share."""

from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from aoilp.io import PathLike, replacing
from aoilp.plots._fonts import drawable, make_legible

# Okabe and Ito's colours. Each series also has its own marker and dashes, for greyscale.
_SERIES: list[dict[str, Any]] = [
    {"color": "#000000", "marker": "o", "linestyle": "-", "zorder": 3, "markersize": 4},
    {"color": "#0072B2", "marker": "s", "linestyle": "--", "markerfacecolor": "none"},
    {"color": "#D55E00", "marker": "^", "linestyle": "-.", "markerfacecolor": "none"},
    {"color": "#009E73", "marker": "x", "linestyle": ":"},
    {"color": "#CC79A7", "marker": "D", "linestyle": (0, (5, 1)), "markerfacecolor": "none"},
    {"color": "#E69F00", "marker": "v", "linestyle": (0, (3, 1, 1, 1, 1, 1))},
    {"color": "#56B4E9", "marker": "+", "linestyle": (0, (1, 3))},
]
# More markers than this would merge into a thick line.
MOST_MARKERS = 60
_CAP_WARNING = "a cap may change this value"
# A legend leaves out labels that begin with an underscore. Such labels get this invisible prefix,
# which `finished` removes.
_GUARD = "\N{ZERO WIDTH SPACE}"


def series(number: int) -> dict[str, Any]:
    """Return the style of a line. After the last colour, the colours repeat with other markers."""
    lap, place = divmod(number, len(_SERIES))
    marker = _SERIES[(place + lap) % len(_SERIES)]["marker"]
    return {"linewidth": 1.3, **_SERIES[place], "marker": marker}


def mark_cap_warnings(ax: Axes, xs: Any, ys: Any) -> None:
    """Ring the points whose value a cap may change."""
    if len(xs):
        is_named = _CAP_WARNING in ax.get_legend_handles_labels()[1]
        style: dict[str, Any] = {"color": "#B00020", "markerfacecolor": "none", "markersize": 11}
        if len(xs) > MOST_MARKERS:
            style["markevery"] = 0.04  # of the diagonal of the axes
        ax.plot(xs, ys, "o", **style, zorder=2.5, label=None if is_named else _CAP_WARNING)


def literal(text: object) -> str:
    """Return a user's name in a form that matplotlib draws as it is written."""
    name = drawable(str(text)).replace("$", r"\$")
    return _GUARD + name if name.startswith("_") else name


def finished(ax: Axes) -> Axes:
    """Adjust the tick format and the fonts. Call this once all labels and the legend are set."""
    for axis in (ax.xaxis, ax.yaxis):
        # An offset in a corner is easily missed, and the ticks then show only the last digits.
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
    for text in ax.figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_text(text.get_text().replace(_GUARD, ""))
            make_legible(text)
    return ax


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def panels(
    count: int, columns: int = 1, size: tuple[float, float] = (6, 4), **options: Any
) -> list[Axes]:
    """Return axes of the given size each, on a figure that needs no display."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    every = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for unused in every[count:]:
        unused.remove()
    return every[:count]


def save(ax: Axes, path: PathLike) -> None:
    """Write the figure of ``ax`` in the format given by the file's extension."""
    figure = finished(ax).get_figure()
    assert isinstance(figure, Figure)
    # Publishers refuse the default Type 3 fonts.
    with replacing(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=200)
