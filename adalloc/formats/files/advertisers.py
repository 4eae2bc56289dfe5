"""Read an advertiser or a credit from its fields, with the readers of a campaign file."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from adalloc.errors import FieldErrors, InputError
from adalloc.formats.files.campaigns import read_campaign
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import ADVERTISER_FIELDS, is_set_aside
from adalloc.formats.files.export import advertiser_json
from adalloc.formats.files.values import read_amount
from adalloc.model.advertiser import AdvertiserRecord, terms_of
from adalloc.model.prepaid import Credit
from adalloc.text import quoted

_LONGEST_REFERENCE = 256


def read_advertiser(
    fields: Mapping[str, Any], place: str, over: AdvertiserRecord | None = None
) -> AdvertiserRecord:
    """A field may have `advertiser_` in front. Those that are not named are taken from `over`."""
    given = {n.removeprefix("advertiser_"): v for n, v in fields.items() if not is_set_aside(n)}
    if unknown := [name for name in given if name not in ADVERTISER_FIELDS]:
        known = ", ".join(ADVERTISER_FIELDS)
        raise InputError(f"{place}: {quoted(unknown[0])} is not one of {known}")
    given = (load_json(advertiser_json(over).decode()) if over else {}) | given
    flat = {ADVERTISER_FIELDS[name]: value for name, value in given.items()}
    try:
        campaign, _ = read_campaign(flat | {"advertiser": "-"}, place)
    except FieldErrors as error:
        cause = str(error).replace(f"{place}, campaign 1", f"{place}, advertiser")
        causes = [(name and name.removeprefix("advertiser_"), each) for name, each in error.causes]
        raise FieldErrors(cause.replace("field advertiser_", "field "), causes) from None
    return AdvertiserRecord(campaign.id, campaign.name, terms_of(campaign), is_standalone=True)


def read_credit(advertiser: str, amount: object, reference: object, is_refund: bool) -> Credit:
    if type(reference) is int:
        reference = str(reference)
    if not isinstance(reference, str) or not 0 < len(reference.strip()) <= _LONGEST_REFERENCE:
        raise FieldErrors.of(
            "reference", f"give the payment's id, as text of up to {_LONGEST_REFERENCE} characters"
        )
    if type(amount) not in (int, Decimal, str):
        raise FieldErrors.of("amount", "give a number, in units of the currency")
    try:
        micros = read_amount(amount)
    except ValueError as error:
        raise FieldErrors.of("amount", str(error)) from None
    if not micros:
        raise FieldErrors.of("amount", f"{quoted(amount)} is not above zero")
    return Credit(advertiser, reference.strip(), amount_micros=-micros if is_refund else micros)
