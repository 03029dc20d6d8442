"""Finds installed fonts for the characters that a figure's own font lacks, as in Chinese, Japanese and Korean."""

import functools
import warnings
from collections.abc import Collection

from matplotlib import font_manager
from matplotlib.figure import Figure, SubFigure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bayes_gform.runtime.errors import GformWarning

_REGULAR_WEIGHT = 400
_MOST_NAMED = 8


def add_fallbacks(figure: Figure | SubFigure) -> set[str]:
    """Gives each text the further fonts that it needs, and returns the characters that no installed font has."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    lacking: set[str] = set()
    for text in texts:
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        characters = set(text.get_text()) - {"\n"}
        lacking |= characters - _held_by(font, characters)
    if not lacking:
        return set()
    families, missing = _fonts_for(frozenset(lacking))
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return set(missing)


def warn_of(missing: Collection[str]) -> None:
    if missing:
        message = (
            f"No installed font has some of the labels' characters ({''.join(sorted(missing)[:_MOST_NAMED])}), so they "
            "are boxes in PNG and PDF figures. Install a font for that script, and draw them again. For Chinese, "
            "Japanese and Korean that is Noto Sans CJK, which Debian and Ubuntu call fonts-noto-cjk."
        )
        warnings.warn(message, GformWarning, stacklevel=3)


def _held_by(font: FT2Font, characters: Collection[str]) -> set[str]:
    return {character for character in characters if font.get_char_index(ord(character))}


@functools.lru_cache(maxsize=32)
def _fonts_for(characters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The families to use, and what they still lack. The fullest comes first, so that a label has one look."""
    candidates = []
    # Matplotlib's own list is made once, and so lacks a font that was installed on our advice.
    for path in font_manager.findSystemFonts():
        try:
            font = FT2Font(path)
            held = _held_by(font, characters)
            # The Last Resort font of macOS has a box for every character.
            if held and "LastResort" not in font.family_name.replace(" ", ""):
                candidates.append((font_manager.ttfFontProperty(font), held))
        except (OSError, RuntimeError):  # A damaged font, or one of bitmaps.
            continue

    def rank(candidate: tuple[font_manager.FontEntry, set[str]]) -> tuple[int, int, bool, str]:
        entry, held = candidate
        return -len(held), abs(int(entry.weight) - _REGULAR_WEIGHT), "Sans" not in entry.name, entry.fname

    families = []
    missing = characters
    for entry, held in sorted(candidates, key=rank):
        if held & missing:
            missing -= held
            families.append(entry.name)
            if entry.fname not in {known.fname for known in font_manager.fontManager.ttflist}:
                font_manager.fontManager.addfont(entry.fname)
    return tuple(families), missing
