"""`adalloc campaigns`: load, pause, resume and export."""

import io
import sys
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from adalloc.cli.differences import advertiser_line, cut, is_loss, show_differences
from adalloc.cli.options import REDIS, Encoding, with_settings
from adalloc.cli.terminal import say
from adalloc.errors import AdallocError
from adalloc.formats.files.output import replacing
from adalloc.model.advertiser import advertisers_of
from adalloc.model.campaign import Status
from adalloc.model.document import Document, Edit
from adalloc.model.edits import advertiser_differences, loaded_over, merged, replaced, with_status
from adalloc.settings import Settings
from adalloc.text import printable, with_name

app = typer.Typer(name="campaigns", help="Load and change the campaigns.", no_args_is_help=True)

Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="Campaign ids.")]
_LINES_SHOWN = 20


@app.command()
@with_settings(*REDIS)
def load(
    settings: Settings,
    file: Annotated[Path, typer.Argument(help="CSV, .xlsx, TOML or JSON.")],
    merge: Annotated[
        bool, typer.Option("--merge", help="Keep the campaigns that the file does not have.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the difference.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Remove campaigns without asking.")] = False,
    encoding: Encoding = None,
) -> None:
    """Replace the campaigns with those of a file, all or nothing. Spend is kept.

    On a terminal, it asks before it removes a campaign that has not ended, or a shared budget.
    """
    from adalloc.formats.files.campaigns import read_campaigns
    from adalloc.ledger.redis.campaigns import make_edit, read_document
    from adalloc.ledger.redis.connection import Store

    incoming, store = read_campaigns(file, encoding, expects_prices=True), Store(settings)

    def loaded(document: Document) -> Edit:
        return (merged if merge else replaced)(document, loaded_over(document, incoming))

    def losses(document: Document) -> list[str]:
        return _losses(document, document.edited(loaded(document)))

    if dry_run:
        before = read_document(store)
        after = before.edited(loaded(before))
        advertisers_of(after.campaigns)  # raises if the file and the others do not go together
        show_differences(before, after)
        say("This was a dry run: nothing was changed.")
        return
    asks = not (merge or yes) and _has_a_user()
    if agreed := losses(read_document(store)) if asks else []:
        _ask(agreed, file)

    def edit(document: Document) -> Edit:
        if asks and not set(losses(document)) <= set(agreed):
            raise AdallocError("someone has just edited the campaigns: run this again")
        return loaded(document)

    old, new, _ = make_edit(store, edit)
    show_differences(old, new, most=_LINES_SHOWN)
    if merge:
        kept = f"kept {len(new.campaigns) - len(incoming):,} more"
        say(f"Loaded {len(incoming):,} campaigns and {kept}, as version {new.version}.")
    else:
        say(f"Loaded {len(new.campaigns):,} campaigns, as version {new.version}.")


@app.command()
@with_settings(*REDIS)
def pause(settings: Settings, ids: Ids) -> None:
    """Stop campaigns from the next commit on, until they are resumed."""
    _set_status(settings, ids, "paused")


@app.command()
@with_settings(*REDIS)
def resume(settings: Settings, ids: Ids) -> None:
    """Let paused campaigns serve again."""
    _set_status(settings, ids, "active")


@app.command()
@with_settings(*REDIS)
def export(
    settings: Settings,
    file: Annotated[Path | None, typer.Argument(help="By default, standard output.")] = None,
    format: Annotated[
        Literal["csv", "json", "toml"] | None,
        typer.Option(help="By default, that of the file's name, or CSV."),
    ] = None,
) -> None:
    """Write the campaigns as a file that `load` reads back exactly."""
    from adalloc.formats.files.campaigns import write_campaigns
    from adalloc.ledger.redis.campaigns import require_document
    from adalloc.ledger.redis.connection import Store

    suffix = file.suffix.lower() if file else ""
    if suffix == ".xlsx":
        raise AdallocError("export writes CSV, JSON or TOML; a spreadsheet opens the CSV")
    text = io.StringIO(newline="")
    by_name: Literal["csv", "json", "toml"] = (
        "json" if suffix == ".json" else "toml" if suffix == ".toml" else "csv"
    )
    write_campaigns(require_document(Store(settings)).campaigns, text, format or by_name)
    if file is None:
        sys.stdout.buffer.write(text.getvalue().encode())
    else:
        with replacing(file) as output:
            output.write(text.getvalue().encode())


def _has_a_user() -> bool:
    """A script that was started from a terminal, but keeps the output, must not wait unseen."""
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))


def _losses(before: Document, after: Document) -> list[str]:
    """What a load would remove. A paused campaign counts, since it may be meant to resume."""
    now = time.time_ns() // 1_000_000
    gone = (each for each in before.campaigns if each.id not in after.by_id)
    removed = [f"- {with_name(each.id, each.name)}" for each in gone if each.flight[1] > now]
    return [*map(advertiser_line, filter(is_loss, advertiser_differences(before, after))), *removed]


def _ask(losses: list[str], file: Path) -> None:
    say("\n".join(cut(list(map(printable, losses)), _LINES_SHOWN)))
    count = sum(line.startswith("-") for line in losses)
    what = f"{count:,} live campaign{'s' * (count > 1)}" if count else "what is shown above"
    if not typer.confirm(f"Loading {printable(file.name)} removes {what}. Go on?"):
        raise AdallocError("nothing was changed. To remove nothing, add --merge")


def _set_status(settings: Settings, ids: list[str], status: Status) -> None:
    from adalloc.ledger.redis.campaigns import make_edit
    from adalloc.ledger.redis.connection import Store

    old, new, _ = make_edit(Store(settings), lambda document: with_status(document, ids, status))
    show_differences(old, new)
