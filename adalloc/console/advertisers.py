"""The list of advertisers, and each one's page, form and balance."""

from collections import defaultdict

from starlette.responses import Response

from adalloc.console import fields
from adalloc.console.forms import RecordForm
from adalloc.console.history import described
from adalloc.console.overview import is_low, totals_of
from adalloc.console.visit import Visit, go_to
from adalloc.errors import FieldErrors, InputError
from adalloc.formats.files.campaigns import read_advertiser, read_credit
from adalloc.ledger.redis.access import advertiser_in
from adalloc.ledger.redis.credits import read_balances
from adalloc.model.accounts import advertiser_account
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.document import Document, Edit
from adalloc.model.edits import with_advertiser
from adalloc.monitor.wording import OFF_PACE, verdict_of
from adalloc.text import quoted

_CHANGES_SHOWN = 5
_PAYMENT = {
    "": (
        fields.Field("kind", "Kind", choices={"credit": "Credit", "refund": "Refund"}),
        fields.Field("amount", "Amount", kind="amount"),
        fields.Field("reference", "Reference", "The payment's id. Each counts only once."),
    )
}


def list_all(visit: Visit) -> Response:
    """List the advertisers, starting with those that have spent the most today."""
    document, text = visit.access.document(), visit.asked("q").strip().casefold()
    by_advertiser, spend = defaultdict(list), defaultdict[str | None, int](int)
    for each in visit.board.campaigns(visit.user):
        by_advertiser[each.advertiser].append(each)
        spend[each.advertiser] += each.spend_micros
    records = document.advertisers.values()
    named = (each for each in records if text in f"{each.id}\n{each.name or ''}".casefold())
    found = visit.slice_of(sorted(named, key=lambda each: (-spend[each.id], each.id)))
    prepaid = [each.id for each in found.rows if each.is_prepaid]
    balances = read_balances(visit.access.store, document, prepaid)
    rows = [
        {
            "record": record,
            "campaigns": len(own := by_advertiser[record.id]),
            "off_pace": sum(verdict_of(each) in OFF_PACE for each in own),
            **totals_of(own),
        }
        for record in found.rows
    ]
    return visit.page(
        "advertisers.html",
        found=found,
        rows=rows,
        balances={each.advertiser: each for each in balances},
        sought=visit.asked("q"),
    )


def show(visit: Visit, payment: RecordForm | None = None) -> Response:
    record = advertiser_in(visit.access.document(), visit.asked("id"))
    own = [each for each in visit.board.campaigns(visit.user) if each.advertiser == record.id]
    cells, balance = fields.advertiser_cells(record), visit.access.balance(record.id)
    stated = (f for f in fields.ADVERTISER_FORM_FIELDS.values() if f.name not in ("id", "name"))
    changes = visit.access.history(_CHANGES_SHOWN, account=advertiser_account(record.id))
    return visit.page(
        "advertiser.html",
        400 if payment else 200,
        record=record,
        found=visit.slice_of(own),
        totals=totals_of(own),
        balance=balance,
        is_low=is_low(balance),
        terms=[(f.label, f.choices.get(cell, cell)) for f in stated if (cell := cells[f.name])],
        payment=payment or RecordForm.over(_PAYMENT, None, {}),
        changes=list(map(described, changes)),
    )


def credit(visit: Visit) -> Response:
    name, form = visit.asked("id"), RecordForm.over(_PAYMENT, None, {})
    form.fill_from(visit)
    amount, reference = visit.posted("amount").strip(), visit.posted("reference")
    try:
        payment = read_credit(name, amount, reference, is_refund=visit.posted("kind") == "refund")
        changes = visit.access.credit(payment).changes
    except InputError as error:
        form.reject(error)
        return show(visit, form)
    return go_to("/advertiser", id=name, done="credited" if changes else "counted")


def open_form(visit: Visit) -> Response:
    record, form = _form_of(visit)
    return visit.page("advertiser_form.html", record=record, form=form)


def save(visit: Visit) -> Response:
    record, form = _form_of(visit)
    form.fill_from(visit)
    try:
        typed = {name: cell.strip() for name, cell in form.typed.items()}
        new = read_advertiser(typed, "the form", over=record)

        def edit(document: Document) -> Edit:
            if record:
                form.require_current(advertiser_in(document, record.id))
            elif new.id in document.advertisers:
                raise FieldErrors.of("id", f"there is an advertiser {quoted(new.id)} already")
            return with_advertiser(document, new)

        changes = visit.access.edit(edit).changes
    except InputError as error:
        status = form.reject(error)
        return visit.page("advertiser_form.html", status, record=record, form=form)
    return go_to("/advertiser", id=new.id, done="saved" if changes else "unchanged")


def _form_of(visit: Visit) -> tuple[AdvertiserRecord | None, RecordForm]:
    """Return the advertiser and its form, or None and a blank form if the request has no id."""
    if not (name := visit.asked("id")):
        return None, RecordForm.over(fields.ADVERTISER_GROUPS, None, {})
    record = advertiser_in(visit.access.document(), name)
    groups = fields.ADVERTISER_GROUPS.items()
    without_id = {title: [f for f in group if f.name != "id"] for title, group in groups}
    return record, RecordForm.over(without_id, record, fields.advertiser_cells(record))
