"""Read campaigns, an advertiser or a credit, and report all that is wrong with them at once."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from adalloc.errors import FieldErrors, InputError
from adalloc.formats.files.ads import add_ads
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import ADVERTISER_FIELDS, FIELDS, is_set_aside
from adalloc.formats.files.documents import draft_of_document, draft_of_tables
from adalloc.formats.files.encodings import decode_text
from adalloc.formats.files.entries import MAX_BYTES, MAX_CAMPAIGNS, FileDraft, FileEntry, at_most
from adalloc.formats.files.export import CampaignFormat, advertiser_json, write_campaigns
from adalloc.formats.files.line_items import translate
from adalloc.formats.files.spreadsheets import draft_of_csv, reject_sums, rows_of_csv
from adalloc.formats.files.values import Values, read_amount
from adalloc.model.advertiser import SHARED_FIELDS, AdvertiserRecord, advertisers_of, terms_of
from adalloc.model.campaign import Campaign
from adalloc.model.counters import GOAL_NAMES
from adalloc.model.prepaid import Credit
from adalloc.model.prices import has_price, without_a_price
from adalloc.text import folded, quoted

__all__ = [
    "CampaignFormat",
    "is_contract",
    "read_campaign",
    "read_campaigns",
    "read_uploaded",
    "write_campaigns",
]

log = logging.getLogger(__name__)

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TOML = re.compile(r"^[ \t]*\[\[ *campaigns? *\]\]", re.MULTILINE)
_JSON = re.compile(r"\s*(\{|\[\s*[{\]])")
_SHARED = [name.removesuffix("_micros") for name in SHARED_FIELDS]
_PRICE_COLUMNS = {"cpm", "cpc", "cpd", "keyword_bids", "rate", "rate_micros"}
_GOALS = (*GOAL_NAMES, "share_of_voice")

_Read = list[tuple[FileEntry, Campaign]]
_LONGEST_REFERENCE = 256


def read_campaigns(
    path: Path | str, encoding: str | None = None, *, expects_prices: bool = False
) -> list[Campaign]:
    """The campaigns of a CSV, TSV, .xlsx, TOML or JSON file, in its order.

    A field left blank is not in a campaign's `model_fields_set`. `encoding` names the code page
    of a text file that is not Unicode. Raises one InputError that lists every error and its place.

    It warns of contracts with no price. A file with no column for prices is taken to be meant for
    events that bring their own bids, unless `expects_prices`.
    """
    draft = _draft(Path(path), encoding)
    campaigns = _checked(draft)
    warnings = _spelling_warnings(campaigns)
    if expects_prices or any(_PRICE_COLUMNS & entry.labels.keys() for entry in draft.entries):
        warnings += _price_warnings(campaigns)
    for warning in warnings:
        log.warning("%s: %s", draft.file, warning)
    return campaigns


def read_uploaded(data: bytes, name: str) -> tuple[list[Campaign], list[str]]:
    """Read campaigns from a file's content, and return them with the warnings."""
    draft = _draft_of(data, name, None)
    campaigns = _checked(draft)
    ignored = [f"ignoring {label}" for label in draft.ignored]
    return campaigns, ignored + _spelling_warnings(campaigns) + _price_warnings(campaigns)


def read_campaign(fields: dict[str, Any], place: str) -> tuple[Campaign, list[str]]:
    """One campaign, as a JSON file would hold it, and any warnings about it."""
    draft = draft_of_tables([fields], place)
    (campaign,) = _checked(draft)
    return campaign, [f"ignoring {label}" for label in draft.ignored] + _price_warnings([campaign])


def _spelling_warnings(campaigns: Sequence[Campaign]) -> list[str]:
    """A campaign whose advertiser is spelt another way is outside that advertiser's budget."""
    first: dict[str, str] = {}
    names = dict.fromkeys(each.advertiser for each in campaigns if each.advertiser)
    return [
        f"advertisers {other!a} and {name!a} differ only by case, spacing or Unicode form, "
        "and share no budget"
        for name in names
        if (other := first.setdefault(folded(name), name)) != name
    ]


def _price_warnings(campaigns: Sequence[Campaign]) -> list[str]:
    """Warn of contracts with no price. That is no error, since an event's own bids need none."""
    ids = [each.id for each in campaigns if is_contract(each) and not has_price(each)]
    return [without_a_price(ids)] if ids else []


def is_contract(campaign: Campaign) -> bool:
    return any(getattr(campaign, goal) for goal in _GOALS)


def _checked(draft: FileDraft) -> list[Campaign]:
    at_most(MAX_CAMPAIGNS, len(draft.entries), "campaigns", draft.file)
    translate(draft)
    values = Values(draft)
    read = [(entry, _campaign(entry, values, draft)) for entry in draft.entries]
    if draft.has_rows:
        reject_sums(read, draft)
    _check_ids(read, draft)
    _check_advertisers(read, draft)
    draft.finish()
    return [campaign for _, campaign in read]


def _draft(path: Path, encoding: str | None) -> FileDraft:
    draft = _draft_of(_contents(path), str(path), encoding)
    if draft.has_rows and (beside := path.with_name(f"{path.stem}.ads{path.suffix}")).exists():
        text = decode_text(_contents(beside), str(beside), encoding)
        add_ads(draft, rows_of_csv(text, str(beside))[0], str(beside))
    return draft


def _draft_of(data: bytes, name: str, encoding: str | None) -> FileDraft:
    suffix = Path(name).suffix.lower()
    _check_size(data, name)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an .xls or has a password: save it as plain .xlsx or CSV")
    if data.startswith(_ZIP):
        from adalloc.formats.files.workbooks import draft_of_workbook  # openpyxl is slow to import

        return draft_of_workbook(data, name)
    text = decode_text(data, name, encoding)
    if not text.strip():
        raise InputError(f"{name} is empty")
    if suffix == ".toml" or (suffix != ".json" and _TOML.search(text)):
        return draft_of_document(text, name, "toml")
    if suffix == ".json" or _JSON.match(text):
        return draft_of_document(text, name, "json")
    return draft_of_csv(text, name)


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    _check_size(data, str(path))
    return data


def _check_size(data: bytes, name: str) -> None:
    if len(data) > MAX_BYTES:
        raise InputError(f"{name} is over {MAX_BYTES >> 20} MiB, the limit for a campaign file")


def _campaign(entry: FileEntry, values: Values, draft: FileDraft) -> Campaign:
    """The campaign; or after errors, an unchecked one with the good fields, for further checks."""
    fields: dict[str, Any] = {}
    for name in entry.values:
        try:
            fields[FIELDS[name]] = values.read(name, entry)
        except ValueError as error:
            draft.reject(entry, name, str(error))
    complete = len(fields) == len(entry.values)
    try:
        return Campaign(**fields)
    except ValidationError as invalid:
        for found in invalid.errors():
            field = str(found["loc"][0]) if found["loc"] else ""
            name = field.removesuffix("_micros")
            if field in fields:
                draft.reject(entry, name, _cause(found["msg"], fields.pop(field)))
            elif found["type"] == "missing" and name not in entry.values:
                draft.reject(entry, name, f"the {name} is missing")
            elif not field and complete:  # else the rule may fail only for want of a bad field
                draft.reject(entry, None, _cause(found["msg"], None))
    return Campaign.model_construct(**{"id": "", **fields})


def _cause(message: str, value: object) -> str:
    own = message.removeprefix("Value error, ")
    return own if own != message else re.sub(r"^\w+", lambda _: quoted(value), message)


def _check_ids(read: _Read, draft: FileDraft) -> None:
    first: dict[str, FileEntry] = {}
    for entry, campaign in read:
        earlier = first.setdefault(campaign.id, entry)
        if campaign.id and earlier is not entry:
            draft.reject(entry, "id", f"{quoted(campaign.id)} is already the id of {earlier.place}")


def _check_advertisers(read: _Read, draft: FileDraft) -> None:
    groups: dict[str, _Read] = defaultdict(list)
    for entry, campaign in read:
        if campaign.advertiser is not None:
            groups[campaign.advertiser].append((entry, campaign))
    for advertiser, group in groups.items():
        disputes = [(name, *pair) for name in _SHARED for pair in _disputes(group, name)]
        for name, earlier, entry in disputes:
            cause = f"advertiser {quoted(advertiser)} has another value in {earlier.place}"
            draft.reject(entry, name, f"{cause}: make them equal, or leave one blank")
        if not disputes:
            try:
                advertisers_of(campaign for _, campaign in group)
            except InputError as error:
                draft.reject(group[0][0], "advertiser", str(error))


def _disputes(group: _Read, name: str) -> list[tuple[FileEntry, FileEntry]]:
    """Each entry that contradicts the first to state a field, after that first entry."""
    stated = [(entry, getattr(campaign, FIELDS[name])) for entry, campaign in group]
    stated = [(entry, value) for entry, value in stated if value is not None]
    return [(stated[0][0], entry) for entry, value in stated if value != stated[0][1]]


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
