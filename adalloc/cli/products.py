"""`adalloc products`: pause a product in every campaign, as when it is out of stock."""

from typing import Annotated

import typer

from adalloc.cli.options import REDIS, with_settings
from adalloc.cli.terminal import say
from adalloc.model.campaign import Status
from adalloc.model.edits import with_product_status
from adalloc.settings import Settings
from adalloc.text import printable

app = typer.Typer(name="products", help="Pause and resume products.", no_args_is_help=True)

Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="The products' ids.")]


@app.command()
@with_settings(*REDIS)
def pause(settings: Settings, ids: Ids) -> None:
    """Stop every ad for these products, in any campaign, until they are resumed."""
    _set_status(settings, ids, "paused")


@app.command()
@with_settings(*REDIS)
def resume(settings: Settings, ids: Ids) -> None:
    """Let the ads for these products serve again."""
    _set_status(settings, ids, "active")


@app.command()
@with_settings(*REDIS)
def paused(settings: Settings) -> None:
    """List the products that are paused."""
    from adalloc.ledger.redis.campaigns import read_document
    from adalloc.ledger.redis.connection import Store

    for each in sorted(read_document(Store(settings)).paused_products):
        say(printable(each))


def _set_status(settings: Settings, ids: list[str], status: Status) -> None:
    from adalloc.ledger.redis.campaigns import make_edit
    from adalloc.ledger.redis.connection import Store

    done = make_edit(Store(settings), lambda _: with_product_status(ids, status))
    paused = len(done.after.paused_products)
    say(f"{len(done.changes):,} changed to {status}; {paused:,} are paused in all.")
