"""`adalloc forecast`: can these contracts, or one more, be delivered on this traffic?"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from adalloc.cli.options import INPUT, LOGS, REDIS, AsJson, Encoding, with_settings
from adalloc.cli.terminal import print_json, reading, report_problems
from adalloc.errors import InputError
from adalloc.files.problems import Problems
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
    from adalloc.cli.forecast_day import check_day, show_day
    from adalloc.cli.forecast_range import check_range, show_range
    from adalloc.files.campaigns import read_campaigns
    from adalloc.model.catalog import Catalog
    from adalloc.trainer.feasibility import Stocktake, take_inventory

    if events and not campaigns:
        raise InputError("a log needs --campaigns; leave both out to ask the deployment")
    if day and (first or last or not events):
        raise InputError("--day checks one day of a log: use --from and --to in its place")
    booked = read_campaigns(campaigns, encoding) if campaigns else None
    added = read_campaigns(add, encoding) if add else []
    dates = _date("--from", first), _date("--to", last)

    log, names = _log(settings, events) if events else None, [each.id for each in added]
    one_day = partial(check_day, tolerance=tolerance, budgets=budgets, seed=settings.seed)
    whole_range = partial(check_range, settings, booked, tolerance=tolerance, budgets=budgets)
    is_dated = bool(added) and all(each.end for each in added)

    if log and (day or not (first or last or is_dated)):
        catalog = Catalog([*(booked or []), *added])
        found = one_day(catalog, added, take_inventory(catalog, log, names), _date("--day", day))
        (print_json if as_json else show_day)(found)
    elif not as_json:
        show_range(whole_range(added, log, dates), tolerance)
    elif log and not (first or last or any(each.id in names for each in booked or [])):
        # Programs read the answer for the drafts' first day from the top level.
        catalog = Catalog([*(booked or []), *added])
        stocktake = Stocktake(catalog, names)
        document: dict[str, Any] = {"range": whole_range(added, map(stocktake.add, log), dates)}
        with suppress(InputError):
            document |= one_day(catalog, added, stocktake.inventory(), None)
        print_json(document)
    else:
        print_json({"range": whole_range(added, log, dates)})


def _date(flag: str, given: datetime | None) -> date | None:
    if given and not 1971 <= given.year <= 2998:
        raise InputError(f"{flag} {given.date()} is not in the years 1971 to 2998")
    return given.date() if given else None


def _log(settings: Settings, paths: list[Path]) -> "Iterator[Arrivals]":
    from adalloc.files.logs import read_log

    problems = Problems()
    with reading("Reading", paths) as progress:
        try:
            yield from read_log(paths, settings=settings, problems=problems, progress=progress)
        finally:
            report_problems(problems)
