"""`adalloc forecast` for a range of dates: what matches a draft, what is free, and who loses."""

from collections.abc import Iterable
from contextlib import closing
from datetime import date, timedelta

import numpy as np

from adalloc.cli.forecast_tables import answer, contract_table, some
from adalloc.cli.terminal import complain, say, show, table
from adalloc.errors import InputError
from adalloc.files.calendars import read_calendar
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BEGINNING, BUCKET, DAY, FOREVER, HOUR, local_date
from adalloc.replay.outlook import outlook_of_log
from adalloc.settings import Settings
from adalloc.store.campaigns import read_catalog, require_catalog
from adalloc.store.connection import Store
from adalloc.trainer.availability import Availability, check_availability
from adalloc.trainer.outlook import Outlook, outlook_of_deployment

_DEFAULT_DAYS = 14


def check_range(
    settings: Settings,
    booked: list[Campaign] | None,
    added: list[Campaign],
    log: Iterable[Arrivals] | None,
    dates: tuple[date | None, date | None],
    *,
    tolerance: float,
    budgets: bool,
) -> Availability:
    """What is not given is read from the deployment. `dates` replace the drafts' own."""
    if dates[0] and dates[1] and dates[1] < dates[0]:
        raise InputError(f"--to {dates[1]} is before --from {dates[0]}")
    drafts = [_moved(each, *dates) for each in added]
    names, calendar = [each.id for each in drafts], read_calendar(settings.calendar)
    if booked is not None and log is not None:
        outlook = outlook_of_log(Catalog(_joined(booked, drafts)), log, names, calendar)
    else:
        with closing(Store(settings)) as store:
            loaded = require_catalog(store) if booked is None else read_catalog(store)
            campaigns = _joined(loaded.campaigns if booked is None else booked, drafts)
            outlook = outlook_of_deployment(store, loaded, campaigns, names, calendar)
    if not outlook.catalog.ids:
        raise InputError("there are no campaigns to forecast")
    first, last = _range(outlook, drafts, *dates)
    found = check_availability(outlook, names, first, last, tolerance=tolerance, budgets=budgets)
    if not (found.contracts or drafts):
        raise InputError(
            f"no campaign has an impression goal from {first} to {last}: choose other dates, or "
            "ask about a draft with --add"
        )
    _warn_of_guesses(outlook, names)
    return found


def show_range(found: Availability, tolerance: float) -> None:
    say(f"{found.first_day} to {found.last_day}, on {found.events:,.0f} impressions")
    if found.drafts:
        rows = (
            (each.id, *(f"{x:,.0f}" for x in (each.matching, each.free, each.expected)))
            for each in found.drafts
        )
        show(table(["draft", "matching", "free", "expected"], rows), "")
    if found.contracts:
        show(contract_table(found.contracts, found.displaced))
    names = [each.id for each in found.drafts]
    if names:
        say(f"Displaced: {some(list(found.displaced)) or 'no booked contract'}.")
    say(answer(found.contracts, tolerance, names, found.deliverable_before))


def _moved(draft: Campaign, first: date | None, last: date | None) -> Campaign:
    dates = {"start": first or draft.start, "end": last or draft.end}
    moved = draft.model_copy(update=dates | {"status": "active"})
    start, end = moved.flight
    if end == FOREVER:
        raise InputError(f"{draft.id!r} has no end: give it one, or add --to")
    if end <= start:
        raise InputError(f"{draft.id!r} would end on {moved.end}, before {moved.start}")
    return moved


def _joined(booked: Iterable[Campaign], drafts: list[Campaign]) -> list[Campaign]:
    names, campaigns = {each.id for each in drafts}, list(booked)
    if edited := [each.id for each in campaigns if each.id in names]:
        complain(f"the draft replaces the booked terms of {some(edited)}")
    return [*(each for each in campaigns if each.id not in names), *drafts]


def _range(
    outlook: Outlook, drafts: list[Campaign], first: date | None, last: date | None
) -> tuple[date, date]:
    """The drafts' flights, or else a fortnight from the end of the traffic that is known."""
    today = local_date(outlook.now, outlook.catalog.main_zone)
    if drafts:
        last = max(local_date(each.flight[1] - 1, each.timezone) for each in drafts)
        first = min(
            today if each.flight[0] == BEGINNING else local_date(each.flight[0], each.timezone)
            for each in drafts
        )
    first = first or today
    if last and last < first:
        raise InputError(f"{last} is before the known traffic ends, on {today}: add --from")
    return first, last or first + timedelta(_DEFAULT_DAYS - 1)


def _warn_of_guesses(outlook: Outlook, drafts: list[str]) -> None:
    span = outlook.now - outlook.history.first_bucket * BUCKET
    if span < DAY - HOUR:
        complain("less than a day of traffic is known, so its other hours are guessed")
    elif span < 6.5 * DAY:
        complain("less than a week of traffic is known, so weekdays are taken to be alike")
    unknown = outlook.catalog.capped & (outlook.reach == 1) & np.isin(outlook.catalog.ids, drafts)
    if outlook.ledger is not None and unknown.any():
        names = [outlook.catalog.ids[at] for at in np.flatnonzero(unknown)]
        complain(f"the sample has no users, so the frequency cap of {some(names)} is not applied")
