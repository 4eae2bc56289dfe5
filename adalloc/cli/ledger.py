"""`adalloc ledger`: check the ledger against the decisions, and repair it."""

from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import asdict, astuple

from adalloc.cli.options import BILLING, FACTS, INPUT, KAFKA, REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say, show, table
from adalloc.errors import AdallocError
from adalloc.model.money import exact_amount
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.daemon.repair.facts import FactAudit

app = typer.Typer(name="ledger", help="Check or repair the ledger.", no_args_is_help=True)

_ROWS = 40


@app.command()
@with_settings(*REDIS, *KAFKA, *FACTS, "report_memory_mb")
def verify(settings: Settings, as_json: AsJson = False) -> None:
    """Compare the ledger with the decisions topic, and with any facts. It fails if they differ."""
    from adalloc.broker import open_broker
    from adalloc.daemon.repair import verify as checking
    from adalloc.ledger.redis.connection import Store

    set_up_logs(settings)
    with open_broker(settings) as broker:
        audit, facts = checking.verify(broker, store := Store(settings)), None
        if settings.facts:
            from adalloc.daemon.repair.facts import verify_facts

            facts = verify_facts(broker, store)
    unlike_facts = facts.differences if facts else []
    if as_json:
        print_json(asdict(audit) | {"ok": audit.ok and not unlike_facts, "facts": facts})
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
    if facts and not as_json:
        _show_facts(facts)
    faults = {
        "the ledger is behind the decisions: run `adalloc ledger rebuild`": audit.unknown_to_ledger,
        f"{len(audit.differences):,} sums differ from the decisions": audit.differences,
        f"{audit.conflicts:,} events have two outcomes": audit.conflicts,
        f"serving is halted: {audit.halted}": audit.halted,
        f"{len(unlike_facts):,} sums differ from the facts": unlike_facts,
    }
    if unlike_facts or not audit.ok:
        raise AdallocError("\n".join(fault for fault, found in faults.items() if found))


def _show_facts(facts: "FactAudit") -> None:
    if facts.differences:
        rows = (list(map(str, astuple(each))) for each in facts.differences[:_ROWS])
        show(table(("date", "account", "figure", "ledger", "facts"), rows, text_columns=3))
        return
    behind = f", counting {facts.unrecorded:,} records that are still to be recorded"
    say(f"The facts agree with the ledger{behind if facts.unrecorded else ''}.")
    if facts.gaps:
        say("They have a gap, so totals and the sums near it were only checked from above.")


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
    from adalloc.daemon.repair import rebuild as repairs
    from adalloc.ledger.redis.campaigns import no_campaigns, read_document
    from adalloc.ledger.redis.connection import Store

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
    from adalloc.daemon.repair import reposition as repairs
    from adalloc.ledger.redis.connection import Store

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
    from adalloc.daemon.repair import rebuild as repairs
    from adalloc.ledger.redis.connection import Store

    repairs.reset_clock(Store(settings))
    say("The next events will set the clock.")
