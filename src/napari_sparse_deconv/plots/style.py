"""Figures that fit a dock and follow its theme."""

from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

# Distinct on dark and light backgrounds, and with the common colour blindnesses.
BLUE, ORANGE, GREEN, PINK, GREY = "#3d9bd9", "#e69f00", "#009e73", "#cc79a7", "#8a8f98"


@dataclass(frozen=True)
class Theme:
    background: str = "white"
    text: str = "black"


def new_figure(width: float = 3.6, height: float = 1.8) -> Figure:
    """A figure of this size in inches; the default suits a dock."""
    return Figure((width, height), layout="constrained")


def apply_theme(figure: Figure, theme: Theme) -> Figure:
    """Colour a finished figure, and keep a user's text from being read as mathematics."""
    figure.set_facecolor(theme.background)
    for axes in figure.findobj(Axes):
        axes.set_facecolor(theme.background)
        axes.tick_params(which="both", colors=theme.text, labelsize=8)
        axes.spines[:].set_color(GREY)
        axes.spines[["top", "right"]].set_visible(False)
        if legend := axes.get_legend():
            legend.set_frame_on(False)
        for text in (axes.title, *axes.texts, *(legend.texts if legend else ())):
            text.set_parse_math(False)
    for text in figure.findobj(Text):
        text.set(color=theme.text, fontsize=min(float(text.get_fontsize()), 8))
    return figure
