"""What all figures share: styles, panels, and fonts for names in other scripts, such as Chinese."""

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from aoilp.io import PathLike, replacing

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
# These fonts claim every character, but draw only a placeholder for it.
_FONTS_OF_BOXES = ("last resort", "lastresort", "adobe blank")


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


def panel(width: float, height: float) -> Axes:
    return panels(1, size=(width, height))[0]


def save(ax: Axes, path: PathLike) -> None:
    """Write the figure of ``ax`` in the format given by the file's extension."""
    figure = finished(ax).get_figure()
    assert isinstance(figure, Figure)
    # Publishers refuse the default Type 3 fonts.
    with replacing(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=200)


def make_legible(text: Text) -> None:
    """Add to a text the fonts that it needs."""
    families = list(text.get_fontfamily())
    own = _characters_in(font_manager.findfont(text.get_fontproperties()))
    for character in text.get_text():
        if not character.isascii() and ord(character) not in own:
            families += filter(None, [_family_with(character)])
    text.set_fontfamily(list(dict.fromkeys(families)))


def drawable(name: str) -> str:
    """Return the name, with a code point in place of each character that no installed font has.

    Such characters would be drawn as boxes, so different names would look alike.
    """
    own = _characters_in(font_manager.findfont(font_manager.FontProperties()))
    missing = {c for c in name if not (c.isascii() or ord(c) in own or _family_with(c) is not None)}
    if missing:
        warnings.warn(
            "some characters of the names in this figure are in no installed font, so it shows "
            "their Unicode numbers; install a font such as Noto Sans CJK",
            stacklevel=1,  # one place, so that it is shown once
        )
    return "".join(f"<{ord(c):X}>" if c in missing else c for c in name)


@cache
def _family_with(character: str) -> str | None:
    for font in _text_fonts():
        if ord(character) in _characters_in(font.fname):
            return font.name
    return None


@cache
def _text_fonts() -> list[font_manager.FontEntry]:
    """Return the upright fonts, those without serifs first."""
    manager = font_manager.fontManager
    # matplotlib caches its list at its first run, so the list lacks fonts installed since then.
    for file in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(OSError, RuntimeError):
            manager.addfont(file)
    upright = [font for font in manager.ttflist if font.style == "normal"]
    fonts = [font for font in upright if not font.name.lower().startswith(_FONTS_OF_BOXES)]
    return sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name))


@cache
def _characters_in(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
