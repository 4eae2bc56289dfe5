"""`adalloc campaigns`: load, pause, resume and export."""

import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from adalloc.cli.options import REDIS, Encoding, with_settings
from adalloc.cli.terminal import say
from adalloc.errors import AdallocError
from adalloc.files.output import replacing
from adalloc.model.advertiser import advertisers_of
from adalloc.model.campaign import Campaign, Status, Targeting
from adalloc.model.edits import (
    Change,
    changes,
    dropped_shared_fields,
    loaded_over,
    with_shared_fields_kept,
    with_status,
)
from adalloc.model.money import exact_amount
from adalloc.settings import Settings
from adalloc.text import printable, quoted, with_name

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
    from adalloc.files.campaigns import read_campaigns
    from adalloc.store.campaigns import edit_campaigns, read_document
    from adalloc.store.connection import Store

    incoming, store = read_campaigns(file, encoding, expects_prices=True), Store(settings)
    combine = _merged if merge else loaded_over
    if dry_run:
        before = read_document(store).campaigns
        _show_changes(before, combine(before, incoming), most=None)
        say("This was a dry run: nothing was changed.")
        return
    asks = not (merge or yes) and _has_a_user()
    agreed = _losses(read_document(store).campaigns, incoming) if asks else []
    if agreed:
        _ask(agreed, file)

    def edit(stored: list[Campaign]) -> list[Campaign]:
        if asks and not set(_losses(stored, incoming)) <= set(agreed):
            raise AdallocError("someone has just edited the campaigns: run this again")
        return combine(stored, incoming)

    old, new = edit_campaigns(store, edit)
    _show_changes(old.campaigns, new.campaigns, most=_LINES_SHOWN)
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


def _merged(stored: Sequence[Campaign], incoming: Sequence[Campaign]) -> list[Campaign]:
    """Each incoming campaign takes the place of the one with its id, or else goes last."""
    by_id = {each.id: each for each in [*stored, *loaded_over(stored, incoming)]}
    merged = with_shared_fields_kept(stored, list(by_id.values()))
    advertisers_of(merged)  # raises if the file and the others disagree, also in a dry run
    return merged


def _has_a_user() -> bool:
    """A script that was started from a terminal, but keeps the output, must not wait unseen."""
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))


def _losses(stored: Sequence[Campaign], incoming: Sequence[Campaign]) -> list[str]:
    """What a load would remove. A paused campaign counts, since it may be meant to resume."""
    now, kept = time.time_ns() // 1_000_000, {each.id for each in incoming}
    live = (each for each in stored if each.id not in kept and each.flight[1] > now)
    removed = [f"- {with_name(each.id, each.name)}" for each in live]
    return _lost_budgets(stored, incoming) + removed


def _lost_budgets(before: Sequence[Campaign], after: Sequence[Campaign]) -> list[str]:
    return [
        f"! advertiser {each.advertiser} loses its {each.field.removesuffix('_micros')}, "
        f"which {each.stated_by} stated"
        for each in dropped_shared_fields(before, after)
    ]


def _ask(losses: list[str], file: Path) -> None:
    say("\n".join(_cut(list(map(printable, losses)), _LINES_SHOWN)))
    count = sum(line.startswith("-") for line in losses)
    what = f"{count:,} live campaign{'s' * (count > 1)}" if count else "what is shown above"
    if not typer.confirm(f"Loading {printable(file.name)} removes {what}. Go on?"):
        raise AdallocError("nothing was changed. To remove nothing, add --merge")


def _set_status(settings: Settings, ids: list[str], status: Status) -> None:
    from adalloc.store.campaigns import edit_campaigns
    from adalloc.store.connection import Store

    old, new = edit_campaigns(Store(settings), lambda stored: with_status(stored, ids, status))
    _show_changes(old.campaigns, new.campaigns, most=None)


def _show_changes(before: Sequence[Campaign], after: Sequence[Campaign], most: int | None) -> None:
    # A file can undo a pause, and that must not be among the changes that are cut off.
    found = sorted(changes(before, after), key=lambda each: each.field != "status")
    lines = _lost_budgets(before, after) + _cut(list(map(_line, found)), most)
    lines = list(map(printable, lines))
    say("\n".join(lines) or ("No change." if before == after else "Only the order changes."))


def _cut(lines: list[str], most: int | None) -> list[str]:
    if most is None or len(lines) <= most:
        return lines
    return [*lines[:most], f"and {len(lines) - most:,} more changes"]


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
