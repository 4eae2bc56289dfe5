"""`adalloc campaigns`: load, pause, resume and export."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from adalloc.cli.options import REDIS, Encoding, with_settings
from adalloc.cli.terminal import say
from adalloc.errors import AdallocError
from adalloc.files.output import replacing
from adalloc.model.campaign import Campaign, Status, Targeting
from adalloc.model.edits import Change, changes, loaded_over, with_status
from adalloc.model.money import exact_amount
from adalloc.settings import Settings
from adalloc.text import printable, quoted

app = typer.Typer(name="campaigns", help="Load and change the campaigns.", no_args_is_help=True)

Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="Campaign ids.")]
_LINES_SHOWN = 20


@app.command()
@with_settings(*REDIS)
def load(
    settings: Settings,
    file: Annotated[Path, typer.Argument(help="CSV, .xlsx, TOML or JSON.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the difference.")] = False,
    encoding: Encoding = None,
) -> None:
    """Replace the campaigns with those of a file, all or nothing. Spend is kept."""
    from adalloc.files.campaigns import read_campaigns
    from adalloc.store.campaigns import edit_campaigns, read_document
    from adalloc.store.connection import Store

    incoming, store = read_campaigns(file, encoding, expects_prices=True), Store(settings)
    if dry_run:
        before = read_document(store).campaigns
        _show_changes(before, loaded_over(before, incoming), most=None)
        say("This was a dry run: nothing was changed.")
        return
    old, new = edit_campaigns(store, lambda stored: loaded_over(stored, incoming))
    _show_changes(old.campaigns, new.campaigns, most=_LINES_SHOWN)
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
    from adalloc.files.campaigns import write_campaigns
    from adalloc.store.campaigns import require_catalog
    from adalloc.store.connection import Store

    suffix = file.suffix.lower() if file else ""
    if suffix == ".xlsx":
        raise AdallocError("export writes CSV, JSON or TOML; a spreadsheet opens the CSV")
    text = io.StringIO(newline="")
    by_name: Literal["csv", "json", "toml"] = (
        "json" if suffix == ".json" else "toml" if suffix == ".toml" else "csv"
    )
    write_campaigns(require_catalog(Store(settings)).campaigns, text, format or by_name)
    if file is None:
        sys.stdout.buffer.write(text.getvalue().encode())
    else:
        with replacing(file) as output:
            output.write(text.getvalue().encode())


def _set_status(settings: Settings, ids: list[str], status: Status) -> None:
    from adalloc.store.campaigns import edit_campaigns
    from adalloc.store.connection import Store

    old, new = edit_campaigns(Store(settings), lambda stored: with_status(stored, ids, status))
    _show_changes(old.campaigns, new.campaigns, most=None)


def _show_changes(before: Sequence[Campaign], after: Sequence[Campaign], most: int | None) -> None:
    # A file can undo a pause, and that must not be among the changes that are cut off.
    found = sorted(changes(before, after), key=lambda each: each.field != "status")
    lines = [printable(_line(each)) for each in found]
    if most is not None and len(lines) > most:
        lines[most:] = [f"and {len(lines) - most:,} more changes"]
    say("\n".join(lines) or ("No change." if before == after else "Only the order changes."))


def _line(change: Change) -> str:
    if change.field is None:
        return f"+ {change.campaign}" if change.after else f"- {change.campaign}"
    before, after = (_text(change.field, each) for each in (change.before, change.after))
    what = change.field.removesuffix("_micros")
    if change.keyword is not None:
        what += f" [{change.keyword}]"
    return f"~ {change.campaign}: {what} {before} -> {after}"


def _text(field: str, value: Any) -> str:
    from adalloc.files.targeting import targeting_text

    if isinstance(value, Targeting):
        return f"[{targeting_text(value)}]"
    if value is None:
        return "none"
    if field == "creative":
        return quoted(value)
    if isinstance(value, tuple):
        return f"[{'; '.join(value)}]"
    return exact_amount(value) if field.endswith("_micros") else str(value)
