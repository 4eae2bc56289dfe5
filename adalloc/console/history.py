"""Who changed what, the undo of a change, and the preview of changes that are not yet made."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from hashlib import blake2b
from itertools import islice
from typing import NamedTuple

import msgspec
from starlette.responses import Response

from adalloc.console import fields
from adalloc.console.forms import EditConflictError
from adalloc.console.visit import ROWS_ON_A_PAGE, Visit, go_to, link, whole_number
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.document import Document, Edit
from adalloc.model.edits import Record
from adalloc.model.history import Change, account_named, changes_made, record_from, undone
from adalloc.model.money import display_amount
from adalloc.text import quoted

_LONGEST_VALUE = 200
_MOST_OF_ADS = 100  # lines for one change


class ChangeSummary(NamedTuple):
    change: Change
    what: str
    lines: list[tuple[str, str | None, str]]  # a label, and its value before (if any) and after


def described(change: Change) -> ChangeSummary:
    if credit := change.credit:
        what = "credited" if credit.amount_micros > 0 else "refunded"
        amount = display_amount(abs(credit.amount_micros))
        return ChangeSummary(change, f"{what} {amount}, reference {quoted(credit.reference)}", [])
    if change.kind == "product":
        return ChangeSummary(
            change, "paused" if change.after == {"status": "paused"} else "resumed", []
        )
    old, new = (record_from(change.kind, each) for each in (change.before, change.after))
    if new is None:
        return ChangeSummary(change, "removed", [])
    known = fields.CAMPAIGN_FIELDS if change.kind == "campaign" else fields.ADVERTISER_FORM_FIELDS
    was, now = _cells(old) if old else {}, _cells(new)
    lines = [
        (each.label, _shown(each, was[name]) if old else None, _shown(each, now[name]))
        for name, each in known.items()
        if name != "id" and now[name] != was.get(name, each.blank)
    ]
    if isinstance(new, Campaign):
        lines += islice(
            _of_ads(old.ads if isinstance(old, Campaign) else (), new.ads), _MOST_OF_ADS
        )
    return ChangeSummary(change, "changed" if old else "added", lines)


def digest_of(changes: Iterable[Change]) -> str:
    listed = sorted((c for c in changes if c.is_listed), key=lambda c: (c.kind, c.record))
    return blake2b(msgspec.json.encode(listed, order="sorted"), digest_size=16).hexdigest()


def as_previewed(edit: Callable[[Document], Edit], digest: str) -> Callable[[Document], Edit]:
    """The same edit, which is refused unless it still makes exactly the changes that were shown."""

    def checked(document: Document) -> Edit:
        made = edit(document)
        if digest_of(changes_made(made, document, document.edited(made))) != digest:
            raise EditConflictError("someone else has made a change since the preview")
        return made

    return checked


def _of_ads(old: Sequence[Ad], new: Sequence[Ad]) -> Iterator[tuple[str, str | None, str]]:
    before, after = ({each.id: each for each in ads} for ads in (old, new))
    blank = dict.fromkeys(fields.AD_FIELDS, "")
    for name in (each for each in before | after if before.get(each) != after.get(each)):
        was, now = (fields.ad_cells(s[name]) if name in s else blank for s in (before, after))
        for field in fields.AD_FIELDS.values():
            if field.name != "id" and was[field.name] != now[field.name]:
                shown = _shown(field, was[field.name]) if name in before else None
                yield f"Ad {name}, {field.label.lower()}", shown, _shown(field, now[field.name])


def _cells(record: Record) -> fields.Cells:
    if isinstance(record, Campaign):
        return fields.cells_of(record)
    return fields.advertiser_cells(record)


def _shown(field: fields.Field, cell: str) -> str:
    text = field.choices.get(cell, cell).replace("\n", "; ") or "none"
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"


def list_all(visit: Visit) -> Response:
    about = {name: visit.asked(name) or None for name in ("campaign", "advertiser")}
    before = whole_number(visit.asked("before"))
    found = visit.access.history(ROWS_ON_A_PAGE + 1, before, account_named(**about))
    shown = found[:ROWS_ON_A_PAGE]
    return visit.page(
        "history.html",
        about=about["campaign"] or about["advertiser"],
        changes=list(map(described, shown)),
        older=link("/history", **about, before=shown[-1].id) if shown != found else None,
    )


def ask(visit: Visit, is_overtaken: bool = False) -> Response:
    """An undo puts the whole record back, later edits too, so it first shows what it would do."""
    change = visit.access.change(visit.asked("id"))
    changes = visit.access.preview(partial(undone, change=change)).changes
    return visit.page(
        "undo.html",
        409 if is_overtaken else 200,
        change=change,
        changes=list(map(described, changes)),
        digest=digest_of(changes),
        is_overtaken=is_overtaken,
    )


def undo(visit: Visit) -> Response:
    change = visit.access.change(visit.asked("id"))
    try:
        visit.access.edit(as_previewed(partial(undone, change=change), visit.posted("digest")))
    except EditConflictError:
        return ask(visit, is_overtaken=True)
    return go_to("/history", done="undone")
