"""The one way to draw a chart, for the status page, the console and the replay report.

A chart is SVG that needs no script. Its places are percentages, so it fills any width while its
text and lines keep their size. `base.css` gives it its look.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from markupsafe import Markup, escape

from adalloc.model.periods import DAY, HOUR, MINUTE, day_start, local_date, to_datetime
from adalloc.text import printable

Point = tuple[float, float]  # a time in milliseconds, and an amount

_TOP, _BOTTOM, _ROW = 18, 22, 34  # pixels
_MOST_TICKS = 5  # any more would touch on a phone
_CLOCK_STEPS = (*(n * MINUTE for n in (1, 5, 15, 30)), *(n * HOUR for n in (1, 2, 3, 6, 12)))
_COLOURS = 7
_LONGEST_LABEL = 40


class Series(NamedTuple):
    """A band's points go round its outline. A point with an amount of NaN is left out."""

    name: str  # for the key; it has no entry there if this is empty
    points: Sequence[Point]
    look: Literal["line", "delivered", "projected", "even", "band"] = "line"
    colour: int | None = None  # by default, the tone of what the chart stands in


class Marks(NamedTuple):
    """One share for each row."""

    name: str
    shares: Sequence[float]


def time_plot(
    title: str,
    series: Sequence[Series],
    written: Callable[[float], str] = "{:,.10g}".format,
    *,
    zone: str = "UTC",
    least_top: float = 0.0,
    height: int = 220,
) -> Markup:
    """Amounts over time, from zero. The first series is drawn on top."""
    drawn = [s._replace(points=[p for p in s.points if math.isfinite(p[1])]) for s in series]
    drawn = [each for each in drawn if each.points]
    times, amounts = zip(*(point for each in drawn for point in each.points), strict=True)
    first, span = min(times), max(max(times) - min(times), 1)
    top, tall = max(*amounts, least_top) or 1, height - _TOP - _BOTTOM

    def path(points: Sequence[Point]) -> str:
        places = ((1000 * (time - first) / span, tall * (1 - each / top)) for time, each in points)
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in places)

    grid, labels = [], []
    for level in _levels(0, top):
        y = f"{_TOP + tall * (1 - level / top):.1f}"
        grid.append(f'<line class="grid" x2="100%" y1="{y}" y2="{y}"/>')
        if level:
            labels.append(f'<text y="{y}" dy="-4">{escape(written(level))}</text>')
    for time, text in _time_ticks(round(first), round(first + span), zone):
        labels.append(_under(text, (time - first) / span, height))
    shapes = []
    for each in reversed(drawn):
        points, tone = list(each.points), _tone(each.colour)
        if each.look == "delivered":
            outline = path([*points, (points[-1][0], 0), (points[0][0], 0)])
            shapes.append(f'<polygon class="area{tone}" points="{outline}"/>')
        shape = "polygon" if each.look == "band" else "polyline"
        shapes.append(f'<{shape} class="{each.look}{tone}" points="{path(points)}"/>')
        if each.look == "delivered" or len(points) == 1:
            shapes.append(f'<polyline class="dot{tone}" points="{path(points[-1:] * 2)}"/>')
    stretched = f'y="{_TOP}" height="{tall}" viewBox="0 0 1000 {tall}" preserveAspectRatio="none"'
    body = "".join([*grid, f"<svg {stretched}>", *shapes, "</svg>", *labels])
    return _figure(title, height, body, [(s.name, s.look + _tone(s.colour)) for s in drawn])


def row_plot(
    title: str,
    names: Sequence[str],
    marks: Sequence[Marks],
    written: Callable[[float], str],
    between: tuple[float, float],
) -> Markup:
    """A row for each name. The first marks are written out, and any others are dots.

    The first are bars if the axis starts at zero, and otherwise dots, since a bar would mislead.
    """
    (low, high), height, parts = between, _ROW * len(names) + _BOTTOM, []

    def x(share: float) -> str:
        return f"{(min(share, high) - low) / (high - low):.2%}"

    for level in _levels(low, high):
        parts.append(_under(f"{round(100 * level, 4):g}%", (level - low) / (high - low), height))
    for row, name in enumerate(names):
        y = _ROW * row + 23
        figure = escape(written(marks[0].shares[row]))
        parts += f'<text class="name" y="{y - 10}">{escape(label(name))}</text>'
        parts += f'<text class="name" x="100%" y="{y - 10}" text-anchor="end">{figure}</text>'
        parts += f'<line class="track" x2="100%" y1="{y}" y2="{y}"/>'
        for at, each in enumerate(marks):
            place, tone = x(each.shares[row]), _tone(at).strip()
            if at or low:
                parts += f'<circle class="{tone}" cx="{place}" cy="{y}" r="4.5"/>'
            else:
                parts += f'<line class="length {tone}" x2="{place}" y1="{y}" y2="{y}"/>'
    key = [(each.name, _tone(at).strip()) for at, each in enumerate(marks)]
    return _figure(title, height, "".join(parts), key)


def label(name: str) -> str:
    """Shorten a long name in the middle, since such names often differ only at one end."""
    text, half = printable(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def _figure(title: str, height: int, body: str, key: list[tuple[str, str]]) -> Markup:
    entries = "".join(
        f'<span><i class="{look}"></i>{escape(label(name))}</span>' for name, look in key if name
    )
    opening = f'<svg role="img" aria-label="{escape(title)}" width="100%" height="{height}">'
    below = f'<p class="key note">{entries}</p>' if entries else ""
    return Markup(f'<div class="plot">{opening}{body}</svg>{below}</div>')


def _tone(colour: int | None) -> str:
    return "" if colour is None else f" colour-{colour % _COLOURS}"


def _under(text: str, share: float, height: int) -> str:
    anchor = "start" if share < 0.04 else "end" if share > 0.96 else "middle"
    return f'<text x="{share:.2%}" y="{height - 5}" text-anchor="{anchor}">{text}</text>'


def _levels(low: float, high: float) -> list[float]:
    """Round numbers between these, a step of 1, 2 or 5 times a power of ten apart."""
    least = (high - low) / (_MOST_TICKS - 1)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(each * power for each in (1, 2, 5, 10) if each * power >= least * (1 - 1e-9))
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [each * step for each in counts]


def _time_ticks(first: int, last: int, zone: str) -> Iterator[tuple[int, str]]:
    day, span = local_date(first, zone), last - first
    if step := next((each for each in _CLOCK_STEPS if span < each * (_MOST_TICKS - 1)), None):
        times = list(range(day_start(day, zone), last + 1, step))
    else:
        day += timedelta(day_start(day, zone) < first)
        days = range(0, (local_date(last, zone) - day).days + 1, -(-span // DAY // _MOST_TICKS))
        times = [day_start(day + timedelta(each), zone) for each in days]
    for time in (each for each in times if each >= first):
        local = to_datetime(time).astimezone(ZoneInfo(zone))
        if span > 365 * DAY:
            yield time, f"{local:%b %Y}"
        else:
            is_clock = step and (local.hour or local.minute)
            yield time, f"{local:%H:%M}" if is_clock else f"{local.day} {local:%b}"
