"""`adalloc demo`: the whole loop on this machine, with nothing to set up."""

import json
import os
import signal
import sys
import threading
import time
import webbrowser
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from adalloc.cli.reports import show_report
from adalloc.cli.services import require_extra
from adalloc.cli.status import headline
from adalloc.cli.terminal import figure, say, show, table
from adalloc.errors import AdallocError
from adalloc.model.money import display_amount, per_impression
from adalloc.monitor.logs import set_up_logs

if TYPE_CHECKING:
    from adalloc.local.demo import Demo
    from adalloc.local.kafka import Kind
    from adalloc.local.synthetic.market import Market
    from adalloc.local.synthetic.shop import SyntheticShop
    from adalloc.model.campaign import Campaign
    from adalloc.monitor.status import CampaignStatus, Status
    from adalloc.replay import Replay

_SHOWN, _BAR = 12, 28


def demo(
    seconds: Annotated[float, typer.Option(min=1, help="How long the traffic takes.")] = 60,
    events: Annotated[int, typer.Option(min=100, help="Mean events a day.")] = 40_000,
    days: Annotated[
        int, typer.Option(min=1, max=14, help="Days sold as flights; 1 has daily budgets.")
    ] = 3,
    campaigns: Annotated[int, typer.Option(min=1, help="How many campaigns.")] = 60,
    seed: Annotated[int, typer.Option(min=0, help="Which made-up market.")] = 0,
    stay: Annotated[bool, typer.Option("--stay", help="Keep running until Ctrl-C.")] = False,
    notices: Annotated[
        bool, typer.Option("--notices", help="Bill some campaigns on impressions and clicks.")
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Run on the wall clock, with the console and ads.")
    ] = False,
    shop: Annotated[
        bool, typer.Option("--shop", help="As --live, for a marketplace with a search page.")
    ] = False,
    broker: Annotated[
        Literal["auto", "apache", "tansu"],
        typer.Option(help="auto is Apache Kafka where Java and Maven can supply it."),
    ] = "auto",
) -> None:
    """Stream a made-up book of flights through a local broker, Redis, a worker and the trainer."""
    from adalloc.local.demo import staged
    from adalloc.local.kafka import choose_kafka
    from adalloc.local.synthetic.market import Market
    from adalloc.local.synthetic.shop import SyntheticShop
    from adalloc.monitor.status import notice_totals

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: sys.exit(128 + caught))
    if live or shop:
        require_extra(f"adalloc demo --{'shop' if shop else 'live'}", "console")
    kind = choose_kafka(broker, say)
    say("Starting a broker, Redis, a worker and the trainer. A first run also compiles.")
    if live or shop:
        _run_live((SyntheticShop if shop else Market)(seed, campaigns, events), kind)
        return
    with staged(Market(seed, campaigns, events), kind, notices, days) as stage:
        say(f"Broker:      {stage.broker_name}")
        set_up_logs(stage.deployment.settings)
        rivals = stage.rivals()
        stage.await_plan()
        say(f"Status page: {stage.worker.url}/\nMetrics:     {stage.worker.url}/metrics\n")
        final = _follow(stage.stream(rivals.runs[0].events, seconds))
        _conclude(final, rivals, stage.campaigns)
        if not (audit := stage.audit()).ok:
            raise AdallocError(f"the ledger and the decisions disagree: {audit}")
        say(f"\nThe ledger agrees with all {audit.decisions:,} decisions in Kafka.")
        if totals := notice_totals(final):
            unbilled = display_amount(totals.unbilled_micros)
            say(f"Notices billed {totals.clicks:,} clicks, and left {unbilled} unbilled.")
        if stage.recorder:
            _show_facts(stage)
        if stay:
            say(f"Still serving at {stage.worker.url}/ until Ctrl-C.")
            while True:
                time.sleep(1)
                stage.worker.check()


def _show_facts(stage: "Demo") -> None:
    from adalloc.reports.query import make_report, parse_query

    stage.await_facts()
    settings = stage.deployment.settings
    say(f"The facts agree with it to the micro: adalloc report --facts {settings.facts} --by day\n")
    show_report(make_report(settings, parse_query("day")), settings)


def _run_live(market: "Market | SyntheticShop", kind: "Kind") -> None:
    from adalloc.local.live import staged_live
    from adalloc.local.synthetic.shop import SyntheticShop

    with staged_live(market, kind) as stage:
        say(f"Broker:      {stage.broker_name}")
        set_up_logs(stage.deployment.settings)
        stage.await_ready()
        say(f"Console:     {stage.signed_in_url()}\nIts key:     {stage.key}")
        page, by = ("Search", "product") if stage.is_shop else ("Sample", "hour,campaign")
        say(f"{page} page: {stage.page_url}\nStatus page: {stage.worker.url}/\n")
        request: dict[str, object] = {"attrs": {"page": "sample"}}
        if isinstance(market, SyntheticShop):
            request = {"attrs": {}, "products": [each.id for each in market.products[:8:4]]}
        say(f"curl {stage.url}/v1/decisions -d '{json.dumps(request)}'\n")
        say(f"To point the other commands at this demo:\n{stage.exports()}\n")
        _open_in_a_browser(stage.page_url if stage.is_shop else stage.signed_in_url())
        if facts := stage.deployment.settings.facts:
            say(f"adalloc report --facts {facts} --by {by}\n")
        say("Made-up traffic flows through Kafka beside the page's, until Ctrl-C.")
        stage.run()


def _open_in_a_browser(url: str) -> None:
    """Only for someone at a desktop: elsewhere a text browser would take the terminal."""
    has_desktop = sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if has_desktop and sys.stdout.isatty():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _follow(reports: "Iterable[Status]") -> "Status":
    console, told = Console(highlight=False), None
    if console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            for status in reports:
                live.update(_screen(status), refresh=True)
        return status
    for status in reports:
        if status.time and (hour := (status.time[:10], int(status.time[11:13]) // 6)) != told:
            say(f"{headline(status).splitlines()[0]} {_against_plan(status)}")
            told = hour
    show("", _screen(status))
    return status


def _against_plan(status: "Status") -> str:
    if budgeted := [each for each in status.campaigns if each.goal_micros is not None]:
        spent = sum(each.spend_micros for each in budgeted)
        planned = sum((each.goal_micros or 0) * each.elapsed for each in budgeted)
        return f"Budgets: {display_amount(spent)} spent, {display_amount(planned)} planned."
    contracts = [each for each in status.campaigns if each.goal_impressions is not None]
    delivered = sum(each.impressions for each in contracts)
    due = sum((each.goal_impressions or 0) * each.elapsed for each in contracts)
    return f"Contracts: {delivered:,} delivered, {due:,.0f} planned."


def _screen(status: "Status") -> Group:
    def size(each: "CampaignStatus") -> int:
        return each.total_impression_limit or each.goal_micros or 0

    headers = ["campaign", "today (#) against plan (|)", "spend", "pacing"]
    if any(each.flight_end for each in status.campaigns):
        headers += ["of flight", "will finish"]
    rows = (
        (
            *(each.id, _bar(each.delivered or 0, each.elapsed)),
            *(display_amount(each.spend_micros), figure(each.pacing_ratio, ".2f")),
            *(figure(each.flight_delivered, ".0%"), figure(each.flight_projected, ".0%")),
        )[: len(headers)]
        for each in sorted(status.campaigns, key=size, reverse=True)[:_SHOWN]
    )
    return Group(Text(headline(status) + "\n"), table(headers, rows, text_columns=2))


def _bar(spent: float, planned: float) -> str:
    cells = list(("#" * round(min(spent, 1) * _BAR)).ljust(_BAR + 1, "."))
    cells[round(planned * _BAR)] = "|"
    return "".join(cells)


def _conclude(final: "Status", rivals: "Replay", campaigns: "list[Campaign]") -> None:
    """Value is revenue, and the penalties that delivery avoided."""
    penalty = {each.id: per_impression(each.penalty_cpm_micros or 0) for each in campaigns}
    value = short = 0
    for each in final.campaigns:
        value += each.total_spend_micros + penalty[each.id] * each.total_impressions
        if goal := each.total_impression_limit or each.daily_impression_limit:
            short += goal - each.total_impressions
    optimum = rivals.runs[0].optimum_micros or 1
    results = [("adaptive, live", value, f"{short:,}")]
    results += [(r.allocator, r.value_micros, f"{r.shortfall_impressions:,}") for r in rivals.runs]
    rows = (
        (name, display_amount(earned), f"{earned / optimum:.2%}", missed)
        for name, earned, missed in [*results, ("offline optimum", optimum, "")]
    )
    show("", table(("allocator", "value", "of optimum", "impressions short"), rows))
