"""`adalloc ledger`: check the ledger against the decisions, and repair it."""

from typing import Annotated

import typer

from adalloc.cli.options import BILLING, INPUT, KAFKA, REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say, show, table
from adalloc.errors import AdallocError
from adalloc.model.money import exact_amount
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

app = typer.Typer(name="ledger", help="Check or repair the ledger.", no_args_is_help=True)

_ROWS = 40


@app.command()
@with_settings(*REDIS, *KAFKA)
def verify(settings: Settings, as_json: AsJson = False) -> None:
    """Compare the ledger with the decisions topic. It fails if they differ."""
    from adalloc.broker import open_broker
    from adalloc.repair import verify as checking
    from adalloc.store.connection import Store

    set_up_logs(settings)
    with open_broker(settings) as broker:
        audit = checking.verify(broker, Store(settings))
    if as_json:
        print_json(audit)
    elif audit.differences:
        rows = (
            (
                *(each.table, each.account),
                *map(exact_amount, (each.ledger_micros, each.decided_micros)),
                *map(str, (each.ledger_impressions, each.decided_impressions)),
            )
            for each in audit.differences[:_ROWS]
        )
        headers = "table", "account", "ledger", "decided", "ledger wins", "decided wins"
        show(table(headers, rows, text_columns=2))
    elif audit.ok:
        charges = f" and {audit.charges:,} charges" if audit.charges else ""
        say(f"The ledger agrees with {audit.decisions:,} decisions{charges}.")
        if not audit.topic_is_whole:
            say("The topic has lost its oldest ones, so older sums were only checked from below.")
    faults = {
        "the ledger is behind the decisions: run `adalloc ledger rebuild`": audit.unknown_to_ledger,
        f"{len(audit.differences):,} sums differ from the decisions": audit.differences,
        f"{audit.conflicts:,} events have two outcomes": audit.conflicts,
        f"serving is halted: {audit.halted}": audit.halted,
    }
    if not audit.ok:
        raise AdallocError("\n".join(fault for fault, found in faults.items() if found))


@app.command()
@with_settings(*REDIS, *KAFKA, *BILLING, "batch_size", "duplicate_window", "max_hours_ahead")
def rebuild(
    settings: Settings,
    partial: Annotated[
        bool, typer.Option("--partial", help="Go on though the oldest decisions are gone.")
    ] = False,
) -> None:
    """Restore spend, offsets, campaigns and credits from Kafka. Workers wait, then go on."""
    from adalloc.broker import open_broker
    from adalloc.repair import rebuild as repairs
    from adalloc.store.campaigns import no_campaigns, read_document
    from adalloc.store.connection import Store

    set_up_logs(settings)
    store = Store(settings)
    with open_broker(settings) as broker:
        done = repairs.rebuild(broker, store, partial)
    say(
        f"Read {done.decisions:,} decisions. The ledger lacked {done.restored:,} of them, and "
        f"spend rose by {exact_amount(done.added_micros)}."
    )
    if done.records:
        say(f"Restored {done.records:,} campaigns, advertisers and credits from their changes.")
    if not read_document(store).version:
        say(no_campaigns(store))


@app.command()
@with_settings(*REDIS, *KAFKA, *INPUT, "duplicate_window")
def reposition(
    settings: Settings,
    force: Annotated[bool, typer.Option("--force", help="Even to charge events again.")] = False,
) -> None:
    """After the impressions topic lost records or was made again: keep all spend, and go on."""
    from adalloc.broker import open_broker
    from adalloc.broker.base import BrokerError
    from adalloc.repair import reposition as repairs
    from adalloc.store.connection import Store

    set_up_logs(settings)
    store = Store(settings)
    with open_broker(settings) as broker:
        try:
            broker.brokers()
        except BrokerError as error:
            if not (force or repairs.was_remade(store)):
                raise
            say(f"The topic was not examined: {error}")
            moves = repairs.rewind(store)
        else:
            moves = repairs.reposition(broker, store, force)
    for partition, was, resume, again in moves:
        start = "its start" if resume < 0 else f"offset {resume}"
        say(f"Partition {partition} was at offset {was}, and will be read from {start}.")
        if again != 0:
            say(f"  {'Any' if again is None else f'{again:,}'} of its events may be charged again.")
    say("No other partition has moved." if moves else "No partition needed moving.")


@app.command("reset-clock")
@with_settings(*REDIS)
def reset_clock(settings: Settings) -> None:
    """After a run of wrongly dated events: let the next events set the stream's time."""
    from adalloc.repair import rebuild as repairs
    from adalloc.store.connection import Store

    repairs.reset_clock(Store(settings))
    say("The next events will set the clock.")
