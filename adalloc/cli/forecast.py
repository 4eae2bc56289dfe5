"""`adalloc forecast`: can these contracts, or one more, be delivered on this traffic?"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from adalloc.cli.options import INPUT, LOGS, REDIS, AsJson, Encoding, with_settings
from adalloc.cli.terminal import print_json, reading, report_problems
from adalloc.errors import InputError
from adalloc.formats.files.problems import Problems
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.model.arrivals import Arrivals

_DATE = ["%Y-%m-%d"]
_DEPLOYED = "the deployment's"


@with_settings("seed", "calendar", *INPUT, *LOGS, *REDIS)
def forecast(
    settings: Settings,
    campaigns: Annotated[
        Path | None, typer.Option(help="Campaign file.", show_default=_DEPLOYED)
    ] = None,
    events: Annotated[
        list[Path] | None,
        typer.Option(help="Log of typical traffic; repeat for several.", show_default=_DEPLOYED),
    ] = None,
    add: Annotated[Path | None, typer.Option(help="Campaign file of draft contracts.")] = None,
    first: Annotated[
        datetime | None,
        typer.Option("--from", formats=_DATE, help="First date, in place of the drafts' start."),
    ] = None,
    last: Annotated[
        datetime | None,
        typer.Option("--to", formats=_DATE, help="Last date, in place of the drafts' end."),
    ] = None,
    day: Annotated[
        datetime | None, typer.Option(formats=_DATE, help="Check this date alone.")
    ] = None,
    budgets: Annotated[
        bool, typer.Option("--budgets", help="Where there is no goal, ask if the budget is spent.")
    ] = False,
    tolerance: Annotated[
        float, typer.Option(min=0.001, max=0.25, help="Share of a goal that may be missed.")
    ] = 0.02,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Say what traffic matches a draft contract, what is free, and which goals would fall short."""
    from adalloc.cli import forecast_range as asking
    from adalloc.cli.forecast_range import day_document, show_answer
    from adalloc.formats.files.campaigns import read_campaigns

    if events and not campaigns:
        raise InputError("a log needs --campaigns; leave both out to ask the deployment")
    if day and (first or last or not events):
        raise InputError("--day checks one day of a log: use --from and --to in its place")
    booked = read_campaigns(campaigns, encoding) if campaigns else None
    added = read_campaigns(add, encoding) if add else []
    dates = _date("--from", first), _date("--to", last)

    is_dated = bool(added) and all(each.end for each in added)
    is_range = not events or (not day and (is_dated or any(dates)))
    drafts = asking.moved(added, *dates) if is_range else added
    outlook = asking.read_outlook(
        settings, booked, drafts, _log(settings, events) if events else None
    )
    question = asking.ForecastQuestion(outlook, drafts, tolerance=tolerance, budgets=budgets)
    found = question.over_range(*dates) if is_range else question.on_day(_date("--day", day))
    question.warn_of_guesses(is_range=is_range)

    if not as_json:
        show_answer(found, tolerance, is_range=is_range)
    elif not is_range:
        print_json(day_document(found, outlook, tolerance))
    else:
        document: dict[str, Any] = {"range": found}
        if events and not any(dates):  # programs read the drafts' first day from the top level
            with suppress(InputError):
                document |= day_document(question.on_day(None), outlook, tolerance)
        print_json(document)


def _date(flag: str, given: datetime | None) -> date | None:
    if given and not 1971 <= given.year <= 2998:
        raise InputError(f"{flag} {given.date()} is not in the years 1971 to 2998")
    return given.date() if given else None


def _log(settings: Settings, paths: list[Path]) -> "Iterator[Arrivals]":
    from adalloc.formats.files.logs import read_log

    problems = Problems()
    with reading("Reading", paths) as progress:
        try:
            yield from read_log(paths, settings=settings, problems=problems, progress=progress)
        finally:
            report_problems(problems)
