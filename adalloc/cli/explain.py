"""`adalloc explain`: how one event would be decided."""

import sys
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import INPUT, REDIS, AsJson, Encoding, with_settings
from adalloc.cli.terminal import figure, print_json, say, show, table
from adalloc.errors import InputError
from adalloc.model.event import MAX_RECORD_BYTES
from adalloc.model.money import exact_amount
from adalloc.settings import Settings
from adalloc.text import printable

if TYPE_CHECKING:
    from adalloc.engine.explain import Explanation
    from adalloc.model.arrivals import Arrivals
    from adalloc.model.campaign import Campaign


@with_settings(*REDIS, *INPUT, "allocator", "seed")
def explain(
    settings: Settings,
    event: Annotated[str, typer.Argument(help="The event as JSON, a file of one, or - for stdin.")],
    campaigns: Annotated[
        Path | None, typer.Option(help="Use this file with nothing spent, in place of Redis.")
    ] = None,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Show each candidate's score for one event, or why it is excluded. Nothing is charged."""
    from adalloc.formats.files.campaigns import read_campaigns

    record = _record(event)
    if campaigns is None:
        explained = _live(settings, record)
    else:
        explained = _offline(settings, record, read_campaigns(campaigns, encoding))
    for each in explained:
        if as_json:
            print_json(each)
        else:
            _show(each)


def _live(settings: Settings, record: bytes) -> "list[Explanation]":
    from adalloc.engine.explain import explain_all
    from adalloc.ledger.redis.campaigns import require_catalog
    from adalloc.ledger.redis.commit import RedisLedger
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.ledger import read_snapshot
    from adalloc.ledger.redis.rules import StoredRules
    from adalloc.model.progress import Progress

    store = Store(settings)
    require_catalog(store)
    rules, snapshot = StoredRules(settings, store), read_snapshot(store)
    rules.refresh(snapshot)
    arrivals = _decoded(settings, record, Progress(snapshot.positions).now)
    ledger = read_snapshot(store, rules.engine.tables_for(arrivals.time)).ledger
    frequency_counts = RedisLedger(store).frequency_counts
    return explain_all(
        rules.engine,
        arrivals,
        ledger,
        rules.secret,
        lambda caps: frequency_counts(caps, snapshot).counts,
    )


def _offline(settings: Settings, record: bytes, campaigns: "list[Campaign]") -> "list[Explanation]":
    import numpy as np

    from adalloc.allocators import make_allocator
    from adalloc.engine.candidates import Candidates
    from adalloc.engine.decide import Engine
    from adalloc.engine.explain import explain_all
    from adalloc.model.catalog import Catalog
    from adalloc.model.ledger import Ledger

    candidates = Candidates(Catalog(campaigns))
    engine = Engine(candidates, make_allocator(settings.allocator, settings.seed), None)
    arrivals = _decoded(settings, record, None)
    return explain_all(engine, arrivals, Ledger(), b"", lambda caps: np.zeros_like(caps.cap))


def _record(given: str) -> bytes:
    from adalloc.formats.files.encodings import decode_text

    if given.lstrip().startswith("{"):
        return given.encode(errors="surrogateescape")
    with nullcontext(sys.stdin.buffer) if given == "-" else Path(given).open("rb") as file:
        read = file.read(4 * MAX_RECORD_BYTES + 1)  # enough for one in UTF-32
    if len(read) > 4 * MAX_RECORD_BYTES:
        raise InputError(f"that is not one event: the limit is {MAX_RECORD_BYTES} bytes")
    return decode_text(read, "the event" if given == "-" else given, "utf-8").encode()


def _decoded(settings: Settings, record: bytes, now: int | None) -> "Arrivals":
    """An event with no `ts` is taken to come now."""
    from adalloc.formats.codecs import codec_for

    codec = codec_for(settings)
    arrivals, invalid = codec.decode([record], lambda _: now or time.time_ns() // 1_000_000)
    if invalid:
        raise InputError(f"that is not one valid event: {invalid[0].reason}")
    return arrivals


def _show(found: "Explanation") -> None:
    verdict = f"is not served: {found.reason}"
    if found.campaign is not None:
        verdict = f"goes to {found.campaign} for {exact_amount(found.price_micros)}"
        verdict += f", with the ad {found.ad}" * bool(found.ad)
        verdict += f", a price set by {found.priced_by}" * bool(found.priced_by)
    say(printable(f"{found.id} {verdict}") + "\n")
    is_auction = any(each.multiplier is not None for each in found.candidates)
    rows = (
        (
            each.campaign + f" / {each.ad}" * bool(each.ad),
            each.outcome + (f": {each.detail}" if each.detail else ""),
            "-" if each.price_micros is None else exact_amount(each.price_micros),
            *[figure(each.multiplier, ".3f")] * is_auction,
            figure(each.score, ",.6g"),
        )
        for each in found.candidates
    )
    amounts = ("bid", "multiplier") if is_auction else ("price",)
    show(table(("campaign", "outcome", *amounts, "score"), rows, text_columns=2))
