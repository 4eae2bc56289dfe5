"""`adalloc history`: who changed what, and the undo of a change."""

from collections.abc import Iterator
from typing import Annotated

import typer

from adalloc.cli.differences import advertiser_line, cut, line
from adalloc.cli.options import REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say
from adalloc.model.edits import differences
from adalloc.model.history import Change, account_named, record_from
from adalloc.model.money import exact_amount
from adalloc.model.periods import rfc3339
from adalloc.settings import Settings
from adalloc.text import printable, quoted

app = typer.Typer(name="history", help="See who changed what, and undo it.", no_args_is_help=True)

_LINES_OF_A_CHANGE = 10


@app.command("list")
@with_settings(*REDIS)
def list_all(
    settings: Settings,
    campaign: Annotated[str | None, typer.Option(help="Only this campaign's.")] = None,
    advertiser: Annotated[str | None, typer.Option(help="Only this advertiser's own.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="How many to show.")] = 20,
    as_json: AsJson = False,
) -> None:
    """Show the newest changes of campaigns and advertisers, and the newest credits."""
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.history import read_history

    account = account_named(campaign, advertiser)
    changes = read_history(Store(settings), limit, accounts={account} if account else None)
    if as_json:
        print_json({"changes": changes})
    else:
        _show(changes)


@app.command()
@with_settings(*REDIS)
def undo(
    settings: Settings,
    change: Annotated[str, typer.Argument(metavar="ID", help="As `history list` shows it.")],
) -> None:
    """Put a campaign or an advertiser back as it was before a change. That is a new change."""
    from adalloc.ledger.redis import history
    from adalloc.ledger.redis.connection import Store

    _show(history.undo(Store(settings), change).changes)


def _show(changes: list[Change]) -> None:
    lines = []
    for each in changes:
        undoing = f", undoing {each.undoes}" if each.undoes else ""
        lines.append(f"{each.id}  {rfc3339(each.ts)}  by {each.by}{undoing}")
        lines += (f"  {text}" for text in cut(list(_lines(each)), _LINES_OF_A_CHANGE))
    say("\n".join(map(printable, lines)) or "The history has no such changes.")


def _lines(change: Change) -> Iterator[str]:
    if credit := change.credit:
        what = f"{'credit' if credit.amount_micros > 0 else 'refund'} {quoted(credit.reference)}"
        yield f"$ advertiser {change.record}: {what} of {exact_amount(abs(credit.amount_micros))}"
        return
    if change.kind == "product":
        yield f"product {change.record}: {(change.after or {})['status']}"
        return
    found = differences(*(record_from(change.kind, each) for each in (change.before, change.after)))
    yield from map(line if change.kind == "campaign" else advertiser_line, found)
