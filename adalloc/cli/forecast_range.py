"""What `adalloc forecast` is asked, about which campaigns and dates, and how it answers."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from rich.table import Table

from adalloc.cli.terminal import complain, say, show, table
from adalloc.errors import InputError
from adalloc.formats.files.calendars import read_calendar
from adalloc.ledger.redis.campaigns import read_catalog, require_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.causes import RIVALS_NAMED
from adalloc.model.money import display_amount
from adalloc.model.periods import BEGINNING, BUCKET, DAY, FOREVER, HOUR, local_date
from adalloc.replay.outlook import outlook_of_log
from adalloc.settings import Settings
from adalloc.trainer.availability import Availability, Delivery, check_availability
from adalloc.trainer.outlook import Outlook, outlook_of_deployment

_DEFAULT_DAYS = 14


@dataclass(frozen=True)
class ForecastQuestion:
    outlook: Outlook
    drafts: list[Campaign]
    tolerance: float
    budgets: bool

    def over_range(self, first: date | None, last: date | None) -> Availability:
        """Check the drafts' flights, or else these dates, which default to the next fortnight."""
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
        """Check one day: by default the log's last, or a draft's first if that is later."""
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
    """Forecast from these campaigns and this log. What is None is read from the deployment."""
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
    """Return the drafts as active campaigns, with these dates in place of their own."""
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


def show_answer(found: Availability, tolerance: float, *, is_range: bool) -> None:
    dates = f"{found.first_day} to {found.last_day}" if is_range else found.first_day
    say(f"{dates}, on {found.events:,.0f} impressions" + " a day" * (not is_range))
    if found.drafts:
        rows = (
            (each.id, *(f"{x:,.0f}" for x in (each.matching, each.free, each.expected)))
            for each in found.drafts
        )
        show(table(["draft", "matching", "free", "expected"], rows), "")
    ranked = sorted(
        found.contracts, key=lambda c: (not c.short, round(c.expected / (c.goal or 1), 3))
    )
    if ranked:
        show(_contract_table(ranked, found.displaced))
    for each in ranked:
        if each.short:
            say(f"{each.id} falls short: {each.why}.")
    names = [each.id for each in found.drafts]
    if names:
        say(f"Displaced: {some(list(found.displaced)) or 'no booked contract'}.")
    say(_answer(ranked, tolerance, names, found.deliverable_before))


def day_document(found: Availability, outlook: Outlook, tolerance: float) -> dict[str, Any]:
    """Return what `--json` prints about the answer."""
    return {
        "day": found.first_day,
        "events_a_day": round(found.events),
        "added": [each.id for each in found.drafts],
        "deliverable_before": found.deliverable_before if found.drafts else None,
        "deliverable": found.deliverable,
        "tolerance": tolerance,
        "draws": outlook.forecast.week.pool.batch.size,
        "contracts": found.contracts,
        "drafts": found.drafts,
        "displaced": found.displaced,
    }


def _contract_table(contracts: Sequence[Delivery], displaced: Mapping[str, float]) -> Table:
    headers = ["contract", "short of", "goal", "eligible", "expected", "range", "chance"]
    rows = []
    for each in contracts:
        amounts = [_amount(each, x) for x in (each.goal, each.eligible, each.expected)]
        low, high = _amount(each, each.low), _amount(each, each.high)
        amounts += [high if low == high else f"{low.split()[0]}-{high}", f"{each.chance:.0%}"]
        if displaced:
            amounts.append(_amount(each, displaced[each.id]) if each.id in displaced else "")
        rows.append([each.id, each.short or "", *amounts])
    return table([*headers, "displaced"] if displaced else headers, rows, text_columns=2)


def some(names: list[str]) -> str:
    more = len(names) - RIVALS_NAMED
    return ", ".join(names[:RIVALS_NAMED]) + (f" and {more} more" if more > 0 else "")


def _answer(contracts: Sequence[Delivery], tolerance: float, new: list[str], before: bool) -> str:
    if not (short := sum(each.short is not None for each in contracts)):
        return f"Yes: every goal can be met, to within {tolerance:.1%}."
    verdict = f"No: {short} of {len(contracts)} would fall short."
    if new:
        verdict += f" Without {some(new)}, {'all' if before else 'still not all'} can be delivered."
    return verdict


def _amount(contract: Delivery, amount: float) -> str:
    if contract.unit == "micros":
        return display_amount(amount)
    return f"{amount:,.0f}" + " clicks" * (contract.unit == "clicks")
