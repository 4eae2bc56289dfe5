"""Read a campaign file, whatever its format, and report all that is wrong with it at once."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from adalloc.errors import InputError
from adalloc.formats.files.ads import add_ads
from adalloc.formats.files.columns import FIELDS
from adalloc.formats.files.documents import draft_of_document, draft_of_tables
from adalloc.formats.files.encodings import decode_text
from adalloc.formats.files.entries import Draft, Entry
from adalloc.formats.files.export import CampaignFormat, write_campaigns
from adalloc.formats.files.limits import MAX_BYTES, MAX_CAMPAIGNS, at_most
from adalloc.formats.files.line_items import translate
from adalloc.formats.files.spreadsheets import draft_of_csv, rows_of_csv
from adalloc.formats.files.totals import reject_sums
from adalloc.formats.files.values import Values
from adalloc.model.advertiser import SHARED_FIELDS, advertisers_of
from adalloc.model.campaign import Campaign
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
_GOALS = (
    "daily_impressions",
    "total_impressions",
    "daily_clicks",
    "total_clicks",
    "share_of_voice",
)

_Read = list[tuple[Entry, Campaign]]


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
    """As `read_campaigns`, from a file's content. It returns the warnings."""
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
    """Not an error, since an event's own bids need no price."""
    ids = [each.id for each in campaigns if is_contract(each) and not has_price(each)]
    return [without_a_price(ids)] if ids else []


def is_contract(campaign: Campaign) -> bool:
    return any(getattr(campaign, goal) for goal in _GOALS)


def _checked(draft: Draft) -> list[Campaign]:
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


def _draft(path: Path, encoding: str | None) -> Draft:
    draft = _draft_of(_contents(path), str(path), encoding)
    if draft.has_rows and (beside := path.with_name(f"{path.stem}.ads{path.suffix}")).exists():
        text = decode_text(_contents(beside), str(beside), encoding)
        add_ads(draft, rows_of_csv(text, str(beside))[0], str(beside))
    return draft


def _draft_of(data: bytes, name: str, encoding: str | None) -> Draft:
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


def _campaign(entry: Entry, values: Values, draft: Draft) -> Campaign:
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


def _check_ids(read: _Read, draft: Draft) -> None:
    first: dict[str, Entry] = {}
    for entry, campaign in read:
        earlier = first.setdefault(campaign.id, entry)
        if campaign.id and earlier is not entry:
            draft.reject(entry, "id", f"{quoted(campaign.id)} is already the id of {earlier.place}")


def _check_advertisers(read: _Read, draft: Draft) -> None:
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


def _disputes(group: _Read, name: str) -> list[tuple[Entry, Entry]]:
    """Each entry that contradicts the first to state a field, after that first entry."""
    stated = [(entry, getattr(campaign, FIELDS[name])) for entry, campaign in group]
    stated = [(entry, value) for entry, value in stated if value is not None]
    return [(stated[0][0], entry) for entry, value in stated if value != stated[0][1]]
