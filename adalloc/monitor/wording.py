"""A campaign's status in words and as a chart, the same on the status page and in the console."""

from collections.abc import Callable
from datetime import date

from markupsafe import Markup

from adalloc.model.money import MICROS, display_amount
from adalloc.model.periods import local_date
from adalloc.monitor.chart import Chart
from adalloc.monitor.plot import Series, time_plot
from adalloc.monitor.status import CampaignStatus

LABELS = {
    "short": "Will end short",
    "behind": "Behind",
    "spent_early": "Spent early",
    "ahead": "Ahead",
    "uneven": "Uneven",
    "serving": "On pace",
    "on_pace": "On pace",
    "spent": "Complete",
    "paused": "Paused",
    "scheduled": "Not started",
    "ended": "Ended",
    "not_running": "Not running",
}
OFF_PACE = ("short", "behind", "spent_early", "ahead")
RUNNING = ("serving", "spent")  # states


def verdict_of(campaign: CampaignStatus) -> str:
    """Return the worst news: that its flight is short, or else its pace, or else its state."""
    if campaign.is_silent:
        return "behind"
    if campaign.flight_shortfall:
        return "short"
    return campaign.state if campaign.pace == "on_pace" else campaign.pace


def today_of(campaign: CampaignStatus) -> tuple[int, int | None]:
    """What it has delivered today and its goal, in its own unit."""
    return {
        "money": (campaign.spend_micros, campaign.goal_micros),
        "impressions": (campaign.impressions, campaign.goal_impressions),
        "clicks": (campaign.clicks, campaign.goal_clicks),
    }[campaign.unit]


def without_a_goal(campaign: CampaignStatus) -> str:
    """Why nothing is due today, where "0 of 0" would say nothing. Empty if something is."""
    if campaign.state == "scheduled" and campaign.first_day:
        return f"Starts {day_text(date.fromisoformat(campaign.first_day))}"
    if today_of(campaign)[1] != 0:
        return ""
    if campaign.state == "ended":
        return "Its flight is over"
    return "Its limit is reached" if campaign.state == "spent" else "Nothing is due today"


def figures_today(campaign: CampaignStatus) -> str:
    """Clicks are known only where they are reported."""
    if campaign.state == "scheduled":
        return ""
    figures = [f"{campaign.impressions:,} impr."]
    if campaign.unit != "money" or without_a_goal(campaign):  # or else its row has that already
        figures.insert(0, f"{display_amount(campaign.spend_micros)} spent")
    if campaign.show_rate is not None:
        figures.append(counted(campaign.clicks, "click"))
    return " · ".join(figures)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def day_text(day: date) -> str:
    return f"{day.day} {day:%b %Y}"


def flight_text(first: date | None, last: date | None) -> str:
    if first and last:
        return day_text(first) if first == last else f"{day_text(first)} to {day_text(last)}"
    if first:
        return f"from {day_text(first)}, with no end"
    return f"until {day_text(last)}" if last else "with no start or end"


def amount_in(unit: str) -> Callable[[float], str]:
    return display_amount if unit in ("money", "micros") else "{:,.0f}".format


def delivery_plot(chart: Chart) -> Markup:
    series = [
        Series("delivered", chart.delivered, "delivered"),
        Series("planned from here", chart.projected, "projected"),
        Series("even by the clock", chart.even, "even"),
    ]
    if chart.range and chart.goal and chart.projected and chart.range[0] < chart.range[1]:
        series.append(Series("likely range", _fan(chart, chart.goal, chart.range), "band"))
    least_top = 0.04 * MICROS if chart.unit == "money" else 4  # so that no two labels are alike
    written = amount_in(chart.unit)
    return time_plot("Delivery against plan", series, written, zone=chart.zone, least_top=least_top)


def delivery_caption(chart: Chart) -> str:
    amount, noun = amount_in(chart.unit), "" if chart.unit == "money" else f" {chart.unit}"
    done = chart.delivered[-1][1]
    if chart.goal is not None and done > chart.goal:
        return f"{amount(done)}{noun} delivered, more than its total, now {amount(chart.goal)}."
    of = "" if chart.goal is None else f" of {amount(chart.goal)}"
    text = f"{amount(done)}{of}{noun} delivered"
    if not chart.projected:
        return f"{text}."
    end, reached = chart.projected[-1]
    last_day = day_text(local_date(end - 1, chart.zone))
    text += f", and {amount(reached)} expected by the end of {last_day}."
    if chart.range is None or chart.goal is None:
        return text
    low, high = (amount(round(share * chart.goal)) for share in chart.range)
    text += "" if low == high else f" It will likely end between {low} and {high}."
    return f"{text} Its chance of finishing is {chart.chance:.0%}."


def flight_so_far(chart: Chart) -> str:
    """Describe the flight's figures that a chart in one unit leaves out."""
    spent = f"{display_amount(chart.total_spend_micros)} spent"
    so_far = f"{spent} on {counted(chart.total_impressions, 'impression')} so far"
    return f"It runs {flight_text(chart.first_day, chart.last_day)}; {so_far}."


def _fan(chart: Chart, goal: int, shares: tuple[float, float]) -> list[tuple[float, float]]:
    """The range is known only for the flight's end, so it widens with what is still to come."""
    (_, done), (end, reached) = chart.projected[0], chart.projected[-1]

    def edge(share: float) -> list[tuple[float, float]]:
        scale = (share * goal - done) / max(reached - done, 1e-9)
        on_the_way = [(time, done + (each - done) * scale) for time, each in chart.projected[:-1]]
        return [*on_the_way, (end, share * goal)]

    return edge(shares[0]) + edge(shares[1])[::-1]
