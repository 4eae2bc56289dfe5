"""The report's charts. Each function draws one, or returns None if there is nothing to show."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from adalloc.model.arrays import Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.money import MICROS
from adalloc.report.recorder import running_total
from adalloc.report.scenario import Scenario
from adalloc.report.svg import COLOURS, INK, MUTED, TONES, WIDTH, chart, label, legend, on_time_axis
from adalloc.report.verdicts import Verdict
from adalloc.text import with_name

MOST_BARS = 10
_NAMED_PRICES = 4
_WORTH_SHOWING = 0.01  # a smaller shortfall is the change left over from the last impression


def against_optimum(scenario: Scenario) -> Markup | None:
    runs = scenario.replay.runs
    if not runs[0].optimum_micros or scenario.troubles.headline:
        return None

    def draw(axes: Axes) -> None:
        ratios = [run.ratio or 0 for run in runs]
        # A dot can stand on an axis that does not start at zero, and a bar could not.
        axes.set_xlim(max(0, min(ratios) - max(0.01, (1 - min(ratios)) / 2)), 1)
        for at, ratio in enumerate(ratios):
            colour = COLOURS[at % len(COLOURS)]
            axes.plot([ratio, 1], [at, at], color=colour, alpha=0.3, linewidth=3)
            axes.plot(ratio, at, "o", color=colour, markersize=7, clip_on=False, zorder=3)
            beside: dict[str, Any] = {"ha": "right", "va": "center_baseline"}
            axes.annotate(
                f"{ratio:.2%}", (ratio, at), (-7, 0), textcoords="offset points", **beside
            )
        axes.axvline(1, color=INK, linewidth=1, clip_on=False)
        axes.set_title("optimum", loc="right", fontsize="medium")
        _name_rows(axes, [run.allocator for run in runs])

    return chart("Allocators against the optimum", draw, (WIDTH, 0.9 + 0.27 * len(runs)))


def spend_against_plan(scenario: Scenario) -> Markup | None:
    recorder, runs = scenario.recorder, scenario.replay.runs
    budgets = _budgets(scenario)
    if not budgets.any():
        return None

    def draw(axes: Axes) -> None:
        time = on_time_axis(axes, recorder.offered.edges)
        spends = [running_total(each.sums()[:, 1, MONEY]) / MICROS for each in recorder.totals]
        lines = _first_on_top(axes, time, spends)
        lines += _plot_plan(axes, time, recorder.even_shares(MONEY) @ budgets / MICROS)
        _amount_axis(axes)
        legend(axes, lines, [*(run.allocator for run in runs), "plan"])

    return chart("Cumulative spend against plan", draw)


def prices_paid(scenario: Scenario) -> Markup | None:
    recorder, runs = scenario.recorder, scenario.replay.runs
    if not any(run.revenue_micros for run in runs):
        return None

    def draw(axes: Axes) -> None:
        edges = recorder.offered.edges
        # Steps are joined until there are few enough to show a trend and not noise.
        starts = np.arange(0, len(edges) - 1, max(1, round((len(edges) - 1) / 24)))
        bounds = edges[np.append(starts, -1)]
        time = on_time_axis(axes, bounds)
        sums = [np.add.reduceat(each.sums().sum(axis=1), starts) for each in recorder.totals]
        with np.errstate(invalid="ignore"):
            cpms = [1000 * each[:, MONEY] / each[:, IMPRESSIONS] / MICROS for each in sums]
        lines = _first_on_top(axes, (time[:-1] + time[1:]) / 2, cpms, marker=".", markersize=3)
        axes.set_xlim(time[0], time[-1])
        _amount_axis(axes)
        legend(axes, lines, [run.allocator for run in runs])

    return chart("Mean CPM paid", draw)


def budget_prices(scenario: Scenario) -> Markup | None:
    recorder = scenario.recorder
    budgets = _budgets(scenario)
    if len(recorder.prices) < 2 or not budgets.any():
        return None

    def draw(axes: Axes) -> None:
        time = on_time_axis(axes, np.array(list(recorder.prices)))
        prices = np.array(list(recorder.prices.values()))
        largest = [at for at in np.argsort(-budgets, kind="stable")[:_NAMED_PRICES] if budgets[at]]
        shown: list[object] = [*axes.plot(time, prices[:, largest], linewidth=1.1)]
        names = [_title(scenario, at) for at in largest]
        if np.count_nonzero(budgets) > len(largest):
            low, high = np.quantile(prices[:, budgets > 0], [0.1, 0.9], axis=1)
            shown.append(axes.fill_between(time, low, high, color=MUTED, alpha=0.13, linewidth=0))
            names.append("middle 80% of all")
        axes.set_ylim(-0.02, min(2, max(1, axes.dataLim.y1)) + 0.05)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        legend(axes, shown, names)

    return chart("Budget prices", draw)


def under_delivery(scenario: Scenario) -> Markup | None:
    runs = scenario.replay.runs
    short = np.array([[_shortfall(each) for each in verdicts] for verdicts in scenario.verdicts])
    worst = np.lexsort((-_budgets(scenario), -short[0]))[:MOST_BARS]
    worst = worst[short[0, worst] >= _WORTH_SHOWING]
    if not len(worst):
        return None

    def draw(axes: Axes) -> None:
        rows = np.arange(len(worst))
        shown: list[object] = [axes.barh(rows, short[0, worst], 0.55, color=COLOURS[0], alpha=0.75)]
        for at in range(1, len(runs)):
            look: dict[str, Any] = {
                "markersize": 4.5,
                "markeredgecolor": "white",
                "markeredgewidth": 0.5,
            }
            colour = COLOURS[at % len(COLOURS)]
            shown += axes.plot(short[at, worst], rows, "o", color=colour, clip_on=False, **look)
        figures = axes.secondary_yaxis("right")
        figures.set_yticks(rows, [f"{share:.0%}" for share in short[0, worst]], color=COLOURS[0])
        figures.spines["right"].set_visible(False)
        figures.tick_params(length=0)
        axes.set_xlim(0, short[:, worst].max() * 1.02)
        _name_rows(axes, [_title(scenario, at) for at in worst])
        legend(axes, shown, [run.allocator for run in runs])

    return chart("Under-delivery by campaign", draw, (WIDTH, 0.7 + 0.17 * max(len(worst), 2)))


def deliveries(scenario: Scenario, verdicts: Sequence[Verdict]) -> list[Markup]:
    """For each of these campaigns of the first run, its delivery against its own plan."""
    recorder = scenario.recorder
    delivered = recorder.delivered.sums()
    plans = {unit: recorder.even_shares(unit) for unit in (MONEY, IMPRESSIONS)}
    drawn = []
    for verdict in verdicts:
        at = recorder.catalog.index[verdict.campaign.id]
        unit = min(verdict.unit, IMPRESSIONS)  # what notices billed is drawn as the wins came
        won = running_total(delivered[:, at, unit])
        done = won * (verdict.done / max(won[-1], 1)) / (verdict.due or 1)
        curves = recorder.delivered.edges, done, plans[unit][:, at]
        title = f"Delivery of {verdict.campaign.id} against plan"
        drawn.append(chart(title, partial(_delivery, *curves, TONES[verdict.pace]), (3, 1.4)))
    return drawn


def _delivery(edges: Ints, done: Floats, plan: Floats, colour: str, axes: Axes) -> None:
    time = on_time_axis(axes, edges, most_ticks=5)
    _plot_plan(axes, time, plan)
    axes.fill_between(time, done, color=colour, alpha=0.12, linewidth=0)
    axes.plot(time, done, color=colour, clip_on=False, zorder=3)
    axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
    axes.set_ylim(0, 1.05 * max(1, done[-1]))


def _title(scenario: Scenario, at: int) -> str:
    campaign = scenario.recorder.catalog.campaigns[at]
    return with_name(campaign.id, campaign.name)


def _budgets(scenario: Scenario) -> Floats:
    campaigns = scenario.replay.runs[0].campaigns
    return np.array([each.budget_micros or 0 for each in campaigns], np.float64)


def _shortfall(verdict: Verdict) -> float:
    return 0.0 if verdict.delivered is None else max(0.0, 1 - verdict.delivered)


def _first_on_top(axes: Axes, time: Floats, curves: list[Floats], **look: Any) -> list[object]:
    return [
        axes.plot(time, curve, zorder=3 - at / 100, linewidth=1.2 if at else 1.8, **look)[0]
        for at, curve in enumerate(curves)
    ]


def _plot_plan(axes: Axes, time: Floats, plan: Floats) -> list[object]:
    return [*axes.plot(time, plan, color=INK, linewidth=0.9, dashes=(4, 3), zorder=4)]


def _amount_axis(axes: Axes) -> None:
    axes.set_ylim(0, axes.dataLim.y1 * 1.08 or 1)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def _name_rows(axes: Axes, names: list[str]) -> None:
    """Names down the side, first on top, and shares along the bottom."""
    axes.set_yticks(range(len(names)), list(map(label, names)), color=INK)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 4):g}%")
    axes.grid(axis="x")
