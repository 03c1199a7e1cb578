"""Finding fonts for names in other scripts, such as Chinese."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text

# These fonts claim every character, but draw only a placeholder for it.
_FONTS_OF_BOXES = ("last resort", "lastresort", "adobe blank")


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
