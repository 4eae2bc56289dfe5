"""The form that books, edits and duplicates a campaign, and the forecast that a contract gets."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from hashlib import blake2b

from starlette.responses import RedirectResponse, Response

from adalloc.console import fields
from adalloc.console.forms import RecordForm
from adalloc.console.visit import Visit, go_to, link
from adalloc.errors import FieldErrors, InputError
from adalloc.formats.files.calendars import read_calendar
from adalloc.formats.files.campaigns import is_contract, read_campaign
from adalloc.ledger.redis.access import campaign_in
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document, Edit
from adalloc.model.edits import merged
from adalloc.model.periods import local_date
from adalloc.text import quoted
from adalloc.trainer.availability import Availability, check_availability
from adalloc.trainer.outlook import NoTrafficError, outlook_of_deployment

_TOLERANCE = 0.02  # as `adalloc forecast` has it
_OPEN_ENDED_DAYS = 14  # that are forecast of a contract with no end
_MOST_ADVERTISERS_OFFERED = 1000
# A change of only these does not alter what a contract gets.
_COSMETIC = {"name", "status", "creative", "creative_id", "landing_url"}


@dataclass
class _Booking:
    """`?id=` is an edit, `?copy=` a duplicate, and neither a new campaign."""

    visit: Visit
    form: RecordForm
    source: Campaign | None  # whose fields the form starts from
    is_new: bool

    @classmethod
    def of(cls, visit: Visit) -> "_Booking":
        is_new = not visit.asked("id") and visit.request.url.path != "/campaign/edit"
        name = visit.asked("copy" if is_new else "id")
        source = campaign_in(visit.access.document(), name) if name or not is_new else None
        groups = fields.campaign_groups(visit.user, None if is_new else source)
        cells = fields.cells_of(source) if source else {}
        form = RecordForm.over(groups, None if is_new else source, cells)
        if visit.request.method == "POST":
            form.fill_from(visit)
        return cls(visit, form, source, is_new)

    def draft(self) -> tuple[Campaign, list[str]]:
        """The campaign as typed, and any warnings. Raises FieldErrors."""
        cells, changed = self.form.cells, self.form.typed.keys()
        read, warnings = read_campaign(fields.file_fields(self.source, cells, changed), "the form")
        return fields.with_keywords(read, self.source, cells, changed), warnings

    def edit_to(self, draft: Campaign) -> Callable[[Document], Edit]:
        def edit(document: Document) -> Edit:
            if not self.is_new:
                self.form.require_current(campaign_in(document, draft.id))
            elif draft.id in document.by_id:
                raise FieldErrors.of("id", f"there is a campaign {quoted(draft.id)} already")
            return merged(document, [draft])

        return edit

    def needs_forecast(self, draft: Campaign) -> bool:
        """Only an admin gets a forecast, since it names other advertisers' contracts."""
        matters = self.is_new or self.form.typed.keys() - _COSMETIC
        is_seen = self.visit.posted("forecast_of") == _terms_digest(draft)
        return bool(self.visit.user.is_admin and is_contract(draft) and matters and not is_seen)

    def address(self, path: str) -> str:
        return link(path, **{"copy" if self.is_new else "id": self.source and self.source.id})

    def page(self, status: int = 200, **context: object) -> Response:
        names = self.visit.access.document().advertisers
        return self.visit.page(
            "booking.html",
            status,
            form=self.form,
            source=self.source,
            is_new=self.is_new,
            action=self.address("/campaign/new" if self.is_new else "/campaign/edit"),
            advertisers=sorted(names) if len(names) <= _MOST_ADVERTISERS_OFFERED else [],
            **{"forecast_of": ""} | context,
        )


def open_form(visit: Visit) -> Response:
    """A link may name a field to start at, and a value to suggest for it."""
    booking = _Booking.of(visit)
    form, name = booking.form, visit.asked("field")
    if booking.is_new and booking.source:
        form.typed["id"] = f"{booking.source.id}-copy"
    if name in form.fields:
        form.focus = name
        form.typed |= {name: visit.asked("value")} if visit.asked("value") else {}
    return booking.page()


def save(visit: Visit) -> Response:
    booking = _Booking.of(visit)
    try:
        draft, _ = booking.draft()
        if booking.needs_forecast(draft):
            return RedirectResponse(booking.address("/campaign/forecast"), 307)  # the same form
        changes = visit.access.edit(booking.edit_to(draft)).changes
    except InputError as error:
        return booking.page(booking.form.reject(error))
    done = "booked" if booking.is_new else "saved" if changes else "unchanged"
    return go_to("/campaign", id=draft.id, done=done)


def forecast(visit: Visit) -> Response:
    """The form again, under what its contract would get. Sent unchanged, it is then saved."""
    booking = _Booking.of(visit)
    try:
        draft, warnings = booking.draft()
        before, after, _ = visit.access.preview(booking.edit_to(draft))
    except InputError as error:
        return booking.page(booking.form.reject(error))
    found = None
    try:
        found = _availability(visit, before, after.by_id[draft.id])
    except NoTrafficError:
        warnings.append("no traffic has been seen yet, so there is nothing to forecast from")
    except InputError as error:
        warnings.append(f"there is no forecast: {error}")
    return booking.page(
        forecast_of=_terms_digest(draft),
        draft=draft,
        found=found,
        contracts={each.id: each for each in found.contracts} if found else {},
        warnings=warnings,
    )


def _availability(visit: Visit, booked: Document, draft: Campaign) -> Availability:
    others = [each for each in booked.campaigns if each.id != draft.id]
    campaigns = [*others, draft.model_copy(update={"status": "active"})]
    calendar = read_calendar(visit.settings.calendar)
    store, loaded = visit.access.store, booked.catalog()
    outlook = outlook_of_deployment(store, loaded, campaigns, [draft.id], calendar)
    today, (first, last) = local_date(outlook.now, draft.timezone), draft.dates
    if last and last < today:
        raise InputError(f"its flight ended on {last}")
    first = first if first and last else max(first or today, today)
    last = last or first + timedelta(_OPEN_ENDED_DAYS - 1)
    return check_availability(outlook, [draft.id], first, last, tolerance=_TOLERANCE)


def _terms_digest(draft: Campaign) -> str:
    return blake2b(draft.model_dump_json(exclude=_COSMETIC).encode(), digest_size=8).hexdigest()
