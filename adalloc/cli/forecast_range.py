"""What `adalloc forecast` is asked: about which campaigns, on which traffic and dates."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from datetime import date, timedelta

from adalloc.cli.forecast_tables import some
from adalloc.cli.terminal import complain
from adalloc.errors import InputError
from adalloc.formats.files.calendars import read_calendar
from adalloc.ledger.redis.campaigns import read_catalog, require_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BEGINNING, BUCKET, DAY, FOREVER, HOUR, local_date
from adalloc.replay.outlook import outlook_of_log
from adalloc.settings import Settings
from adalloc.trainer.availability import Availability, check_availability
from adalloc.trainer.outlook import Outlook, outlook_of_deployment

_DEFAULT_DAYS = 14


@dataclass(frozen=True)
class Question:
    outlook: Outlook
    drafts: list[Campaign]
    tolerance: float
    budgets: bool

    def over_range(self, first: date | None, last: date | None) -> Availability:
        """By default the drafts' flights, or else a fortnight from the end of the known traffic."""
        today = local_date(self.outlook.now, self.outlook.catalog.main_zone)
        if self.drafts:
            last = max(local_date(each.flight[1] - 1, each.timezone) for each in self.drafts)
            first = min(_first_day(each) or today for each in self.drafts)
        first = first or today
        if last and last < first:
            raise InputError(f"{last} is before the known traffic ends, on {today}: add --from")
        last = last or first + timedelta(_DEFAULT_DAYS - 1)
        found = self._check(first, last, by_day=False)
        if not (found.contracts or self.drafts):
            raise InputError(
                f"no campaign has an impression goal from {first} to {last}: choose other dates, "
                "or ask about a draft with --add"
            )
        return found

    def on_day(self, day: date | None) -> Availability:
        """By default the log's last day, or a draft's first if that is later."""
        starts = filter(None, map(_first_day, self.drafts))
        day = day or max([local_date(self.outlook.now - 1, "UTC"), *starts])
        found = self._check(day, day, by_day=True)
        # A yes about nothing would mislead.
        checked = {each.id for each in found.contracts}
        idle = [each.id for each in self.drafts if each.id not in checked]
        if idle or not checked:
            who = f"{idle[0]!r} has no" if idle else "no campaign has an"
            hint = "" if self.budgets or idle else ", or add --budgets to ask about spending"
            raise InputError(
                f"{who} impression goal due on {day}: set daily_impressions, or total_impressions "
                f"and an end; or choose a --day on which it runs{hint}"
            )
        return found

    def warn_of_guesses(self, *, is_range: bool) -> None:
        outlook, catalog = self.outlook, self.outlook.catalog
        span = outlook.now - outlook.history.first_bucket * BUCKET
        if span < DAY - HOUR:
            complain("less than a day of traffic is known, so its other hours are guessed")
        elif is_range and span < 6.5 * DAY:
            complain("less than a week of traffic is known, so weekdays are taken to be alike")
        unknown = catalog.capped & (outlook.reach == 1)
        names = [each.id for each in self.drafts if unknown[catalog.index[each.id]]]
        if outlook.ledger is not None and names:
            complain(
                f"the sample has no users, so the frequency cap of {some(names)} is not applied"
            )

    def _check(self, first: date, last: date, *, by_day: bool) -> Availability:
        names = [each.id for each in self.drafts]
        return check_availability(
            self.outlook,
            names,
            first,
            last,
            tolerance=self.tolerance,
            budgets=self.budgets,
            by_day=by_day,
        )


def read_outlook(
    settings: Settings,
    booked: list[Campaign] | None,
    drafts: list[Campaign],
    log: Iterable[Arrivals] | None,
) -> Outlook:
    """What is not given is read from the deployment."""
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
    return outlook


def moved(drafts: list[Campaign], first: date | None, last: date | None) -> list[Campaign]:
    """Active, with these dates in place of their own."""
    if first and last and last < first:
        raise InputError(f"--to {last} is before --from {first}")
    return [_moved(each, first, last) for each in drafts]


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


def _first_day(draft: Campaign) -> date | None:
    return None if draft.flight[0] == BEGINNING else local_date(draft.flight[0], draft.timezone)
