"""`adalloc status` and `doctor`: how a deployment is doing, and what is wrong with it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import INPUT, KAFKA, REDIS, AsJson, with_settings
from adalloc.cli.terminal import complain, figure, print_json, say, show, table
from adalloc.errors import AdallocError
from adalloc.model.money import display_amount
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings
from adalloc.text import printable, with_name

if TYPE_CHECKING:
    from rich.table import Table

    from adalloc.monitor.status import CampaignStatus, Status

_ROWS = 40


@with_settings(*REDIS)
def status(
    settings: Settings,
    as_json: AsJson = False,
    everything: Annotated[
        bool, typer.Option("--all", help=f"List every campaign, not the {_ROWS} most off pace.")
    ] = False,
) -> None:
    """Show spend, pacing and the live competitive ratio for the stream's current day."""
    from adalloc.ledger.redis.campaigns import no_campaigns
    from adalloc.ledger.redis.connection import Store
    from adalloc.monitor.reader import StatusReader
    from adalloc.monitor.status import worst_first

    store = Store(settings)
    found = StatusReader(store).read()
    if found.halted:
        complain(f"serving is halted: {found.halted}")
    for finding in found.findings:
        complain(finding.text)
    if not found.campaigns:
        complain(no_campaigns(store))
    if as_json:
        print_json(found)
    elif found.campaigns:
        ranked = worst_first(found.campaigns)
        say("\n".join([headline(found), *_summary(found), ""]))
        show(_table(ranked if everything else ranked[:_ROWS]))
        if not everything and len(ranked) > _ROWS:
            say(f"and {len(ranked) - _ROWS:,} more: add --all")


def headline(found: "Status") -> str:
    day = "No event has been decided yet. Is `adalloc serve` running, and are events arriving?"
    if found.time:
        day = f"{found.time[:16].replace('T', ' ')} UTC: {found.events:,} events today, "
        day += f"worth {display_amount(found.value_micros)}"
        # Rounded down, so that "at least" stays true.
        day += f", at least {found.ratio * 1000 // 1 / 10}% of the optimum." if found.ratio else "."
    if found.plan_age_seconds is None:
        return f"{day}\nThere is no plan: run `adalloc train`."
    return (
        f"{day}\nPlan {found.plan_version} is {found.plan_age_seconds / 60:.0f} min old; "
        f"drift {found.drift:.2f}, fallback {found.fallback_weight:.2f}, "
        f"forecast error {found.forecast_error:.1%}."
    )


def _summary(found: "Status") -> Iterator[str]:
    from adalloc.monitor.status import notice_totals

    if found.fill is not None:
        most_first = sorted(found.unserved.items(), key=lambda each: -each[1])
        unserved = ", ".join(f"{events:,} {reason}" for reason, events in most_first)
        revenue = display_amount(found.revenue_micros)
        yield f"Revenue {revenue}, fill {found.fill:.1%}; unserved: {unserved or 'none'}."
    if notices := notice_totals(found):
        held, unbilled = map(display_amount, (notices.held_micros, notices.unbilled_micros))
        yield f"Held {held}, unbilled {unbilled}, {notices.clicks:,} clicks."
        if notices.silent:
            yield f"Campaigns whose notices have stopped: {notices.silent:,}."
    if found.time:
        off_pace = sum(each.pace != "on_pace" for each in found.campaigns)
        yield f"Off pace: {off_pace:,} of {len(found.campaigns):,} campaigns."
    if short := sum(bool(each.flight_shortfall) for each in found.campaigns):
        yield f"Flights forecast to end short: {short:,}."


def _state(campaign: "CampaignStatus") -> str:
    if campaign.is_silent:
        return campaign.why
    today = f"{campaign.pace.replace('_', ' ')}: {campaign.why}" if campaign.why else campaign.state
    return campaign.flight_warning or today


def _table(campaigns: "Sequence[CampaignStatus]") -> "Table":
    headers = "campaign", "state", "spend", "budget", "impressions", "goal", "pacing", "projected"
    has_flights = any(each.flight_end for each in campaigns)
    has_notices = any(each.show_rate for each in campaigns)
    rows = (
        (
            with_name(each.id, each.name),
            _state(each),
            display_amount(each.spend_micros),
            "-" if each.goal_micros is None else display_amount(each.goal_micros),
            f"{each.impressions:,}",
            figure(each.goal_impressions, ","),
            figure(each.pacing_ratio, ".2f"),
            figure(each.projected, ".0%"),
            *(_flight(each) if has_flights else ()),
            *(_notices(each) if has_notices else ()),
        )
        for each in campaigns
    )
    more = ("flight", "by its end", "range", "chance") * has_flights
    more += ("shown", "clicks", "held") * has_notices
    return table([*headers, *more], rows, text_columns=2)


def _notices(campaign: "CampaignStatus") -> tuple[str, str, str]:
    if campaign.show_rate is None:
        return "-", "-", "-"
    goal = "" if campaign.goal_clicks is None else f" of {campaign.goal_clicks:,}"
    clicks = f"{campaign.clicks:,}{goal}"
    return f"{campaign.show_rate:.0%}", clicks, display_amount(campaign.held_micros)


def _flight(campaign: "CampaignStatus") -> tuple[str, ...]:
    low, high = campaign.flight_low, campaign.flight_high
    return (
        figure(campaign.flight_delivered, ".0%"),
        figure(campaign.flight_projected, ".1%"),
        "-" if low is None or high is None else f"{100 * low:.0f}-{high:.0%}",
        figure(campaign.flight_chance, ".0%"),
    )


@with_settings(*REDIS, *KAFKA, *INPUT, "allocator", "max_invalid_share")
def doctor(settings: Settings, as_json: AsJson = False) -> None:
    """Check the servers, topics, campaigns, plan and ledger. It fails if it finds a fault."""
    from adalloc.daemon.doctor import examine

    set_up_logs(settings)
    findings = examine(settings)
    faulty = dict.fromkeys(each.check for each in findings if each.level == "fault")
    if as_json:
        print_json({"ok": not faulty, "findings": findings})
    else:
        for each in findings:
            say(f"{each.level:8} {each.check:12} {printable(each.found)}")
            if each.remedy:
                say(f"{'':21} To mend it, {printable(each.remedy)}.")
    if faulty:
        raise AdallocError(f"faults found in: {', '.join(faulty)}")
