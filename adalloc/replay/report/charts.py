"""The report's charts. Each function draws one, or returns None if there is nothing to show."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from adalloc.model.arrays import Floats, Ints
from adalloc.model.counters import IMPRESSIONS, MONEY
from adalloc.model.money import MICROS
from adalloc.monitor.plot import Marks, Point, Series, row_plot, time_plot
from adalloc.replay.report.recorder import running_total
from adalloc.replay.report.scenario import Scenario
from adalloc.replay.report.verdicts import Verdict
from adalloc.text import with_name

MOST_BARS = 10
_NAMED_PRICES = 4
_HIGHEST_PRICE = 2  # that is drawn; anything from 1 on shuts a campaign out
_WORTH_SHOWING = 0.01  # a smaller shortfall is the change left over from the last impression
_PERCENT = "{:.0%}".format


def against_optimum(scenario: Scenario) -> Markup | None:
    runs = scenario.replay.runs
    if not runs[0].optimum_micros or scenario.troubles.headline:
        return None
    ratios = [run.ratio or 0 for run in runs]
    low = max(0, min(*ratios, 1) - max(0.01, (1 - min(ratios)) / 2))
    names, marks = [run.allocator for run in runs], [Marks("", ratios)]
    return row_plot("Allocators against the optimum", names, marks, "{:.2%}".format, (low, 1))


def spend_against_plan(scenario: Scenario) -> Markup | None:
    recorder, budgets = scenario.recorder, _budgets(scenario)
    if not budgets.any():
        return None
    edges = recorder.offered.edges
    spends = [running_total(each.sums()[:, 1, MONEY]) / MICROS for each in recorder.totals]
    plan = Series("plan", _points(edges, recorder.even_shares(MONEY) @ budgets / MICROS), "even")
    return time_plot("Cumulative spend against plan", [*_by_run(scenario, edges, spends), plan])


def prices_paid(scenario: Scenario) -> Markup | None:
    recorder = scenario.recorder
    if not any(run.revenue_micros for run in scenario.replay.runs):
        return None
    edges = recorder.offered.edges
    # Steps are joined until there are few enough to show a trend and not noise.
    starts = np.arange(0, len(edges) - 1, max(1, round((len(edges) - 1) / 24)))
    bounds = edges[np.append(starts, -1)]
    sums = [np.add.reduceat(each.sums().sum(axis=1), starts) for each in recorder.totals]
    with np.errstate(invalid="ignore"):
        cpms = [1000 * each[:, MONEY] / each[:, IMPRESSIONS] / MICROS for each in sums]
    return time_plot("Mean CPM paid", _by_run(scenario, (bounds[:-1] + bounds[1:]) // 2, cpms))


def budget_prices(scenario: Scenario) -> Markup | None:
    recorder, budgets = scenario.recorder, _budgets(scenario)
    if len(recorder.prices) < 2 or not budgets.any():
        return None
    times = np.array(list(recorder.prices))
    prices = np.minimum(np.array(list(recorder.prices.values())), _HIGHEST_PRICE)
    largest = [at for at in np.argsort(-budgets, kind="stable")[:_NAMED_PRICES] if budgets[at]]
    series = [
        Series(_title(scenario, at), _points(times, prices[:, at]), colour=colour)
        for colour, at in enumerate(largest)
    ]
    if np.count_nonzero(budgets) > len(largest):
        low, high = np.quantile(prices[:, budgets > 0], [0.1, 0.9], axis=1)
        outline = _points(times, low) + _points(times, high)[::-1]
        series.append(Series("middle 80% of all", outline, "band"))
    return time_plot("Budget prices", series, _PERCENT, least_top=1)


def under_delivery(scenario: Scenario) -> Markup | None:
    short = np.array([[_shortfall(each) for each in verdicts] for verdicts in scenario.verdicts])
    worst = np.lexsort((-_budgets(scenario), -short[0]))[:MOST_BARS]
    worst = worst[short[0, worst] >= _WORTH_SHOWING]
    if not len(worst):
        return None
    runs = zip(scenario.replay.runs, short[:, worst].tolist(), strict=True)
    marks = [Marks(run.allocator, shares) for run, shares in runs]
    names, most = [_title(scenario, at) for at in worst], float(short[:, worst].max())
    return row_plot("Under-delivery by campaign", names, marks, _PERCENT, (0, most))


def deliveries(scenario: Scenario, verdicts: Sequence[Verdict]) -> list[Markup]:
    """For each of these campaigns of the first run, its delivery against its own plan."""
    recorder = scenario.recorder
    delivered, edges = recorder.delivered.sums(), recorder.delivered.edges
    plans = {unit: recorder.even_shares(unit) for unit in (MONEY, IMPRESSIONS)}
    drawn = []
    for verdict in verdicts:
        at = recorder.catalog.index[verdict.campaign.id]
        unit = min(verdict.unit, IMPRESSIONS)  # what notices billed is drawn as the wins came
        won = running_total(delivered[:, at, unit])
        done = won * (verdict.done / max(won[-1], 1)) / (verdict.due or 1)
        series = [
            Series("", _points(edges, done), "delivered"),
            Series("", _points(edges, plans[unit][:, at]), "even"),
        ]
        title = f"Delivery of {verdict.campaign.id} against plan"
        drawn.append(time_plot(title, series, _PERCENT, least_top=1, height=140))
    return drawn


def _points(times: Ints, amounts: Floats) -> list[Point]:
    return list(zip(times.tolist(), amounts.tolist(), strict=True))


def _by_run(scenario: Scenario, times: Ints, curves: list[Floats]) -> list[Series]:
    runs = enumerate(zip(scenario.replay.runs, curves, strict=True))
    return [Series(run.allocator, _points(times, curve), colour=at) for at, (run, curve) in runs]


def _title(scenario: Scenario, at: int) -> str:
    campaign = scenario.recorder.catalog.campaigns[at]
    return with_name(campaign.id, campaign.name)


def _budgets(scenario: Scenario) -> Floats:
    campaigns = scenario.replay.runs[0].campaigns
    return np.array([each.budget_micros or 0 for each in campaigns], np.float64)


def _shortfall(verdict: Verdict) -> float:
    return 0.0 if verdict.delivered is None else max(0.0, 1 - verdict.delivered)
