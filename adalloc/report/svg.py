"""The look of every chart, and its way into the page as SVG that is the same on every run."""

import io
import re
import warnings
from collections.abc import Callable
from datetime import UTC
from typing import Any

import matplotlib.style
from markupsafe import Markup, escape
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from adalloc.model.arrays import Floats, Ints
from adalloc.model.periods import DAY
from adalloc.text import printable

INK, MUTED, LINE = "#1c2530", "#5d6875", "#e3e6ea"
COLOURS = ("#2563a8", "#d98a1f", "#3a957c", "#8a63c4", "#c2527d", "#4aa8cf", "#8c7355")
TONES = {"behind": "#d1543f", "uneven": "#d99a1f", "spent_early": "#8a63c4", "on_pace": "#3a957c"}

WIDTH = 4.4  # inches; any wider, and the text is too small on a phone

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, in the page's font
    "text.parse_math": False,  # or a campaign called $x$ would be a formula
    "font.size": 8.5,
    "text.color": INK,
    "axes.edgecolor": LINE,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.prop_cycle": cycler("color", COLOURS),
    "grid.color": LINE,
    "grid.linewidth": 0.6,
    "xtick.color": LINE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "ytick.left": False,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
    "legend.columnspacing": 1.2,
}
_LONGEST_LABEL = 22


def chart(
    title: str, draw: Callable[[Axes], None], size: tuple[float, float] = (WIDTH, 2.4)
) -> Markup:
    """The size is in inches. The title must be unique in the page, whose ids it keeps apart."""
    style = _STYLE | {"svg.hashsalt": title}
    # The reset is from the user's own matplotlibrc.
    with matplotlib.style.context(style, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        figure = Figure(size, layout="constrained")
        draw(figure.add_subplot())
        text = io.StringIO()
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", transparent=True, metadata=nothing)
    # Group ids repeat from chart to chart, and nothing refers to them.
    body = re.sub(r'<g id="[^"]*"', "<g", text.getvalue().partition("<svg ")[2])
    return Markup(f'<svg role="img" aria-label="{escape(title)}" {body}')


def label(name: str) -> str:
    """Long names often differ only at one end, so it is the middle that goes."""
    text, half = printable(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def on_time_axis(axes: Axes, times: Ints, most_ticks: int = 7) -> Floats:
    """Make the x axis a UTC clock, and return these times as places on it."""
    locator = dates.AutoDateLocator(UTC, minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    at_zero = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    formatter = dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator, UTC, formats, zero_formats=at_zero, show_offset=False
    )
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)
    axes.grid(axis="y")
    return times / DAY


def legend(axes: Axes, lines: list[Any], names: list[str]) -> None:
    """Names are passed outright, because matplotlib would drop a label that starts with `_`."""
    labels = list(map(label, names))
    columns = 4 if len(labels) <= 4 and sum(map(len, labels)) < 42 else 3
    columns = 2 if max(map(len, labels)) > 17 else columns
    axes.figure.legend(lines, labels, loc="outside upper left", ncols=columns, borderaxespad=0)
