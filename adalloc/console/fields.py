"""A campaign's and an advertiser's fields as the cells of a form, and back.

A cell holds what a CSV file's would, and is read by the same readers. A few fields are spread over
several cells: a date and its time, and the keywords of the targeting.
"""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any, Literal, NamedTuple, get_args
from zoneinfo import ZoneInfo

from adalloc.errors import FieldErrors
from adalloc.formats.files import export
from adalloc.formats.files.ads import read_creative
from adalloc.formats.files.clauses import load_json
from adalloc.formats.files.columns import ADVERTISER_FIELDS, FIELDS
from adalloc.formats.files.targeting import targeting_text
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.campaign import Ad, Campaign, Targeting
from adalloc.model.roles import KEYWORD, User, without_keywords
from adalloc.model.terms import Media

Cells = dict[str, str]


class Field(NamedTuple):
    name: str
    label: str
    hint: str = ""
    kind: Literal["text", "amount", "lines", "date", "time"] = "text"
    choices: Mapping[str, str] = {}

    @property
    def blank(self) -> str:
        """What its cell holds while the field is not set."""
        return next(iter(self.choices), "")


def _amount(name: str, label: str, hint: str = "") -> Field:
    return Field(name, label, hint, "amount")


_BUDGETS = tuple(
    _amount(f"{span}_budget", f"{span.capitalize()} budget")
    for span in ("daily", "weekly", "monthly", "total")
)
_CAP = Field("frequency_cap", "Frequency cap", "For each user, like 3 per day; 10 per week")
_ZONE = Field("timezone", "Time zone", "Like Europe/Berlin")
_PACINGS = {"even": "Even", "frontloaded": "Front-loaded", "free": "Wherever it earns most"}
_BILLINGS = {"": "As its price implies", "decision": "When it wins", "impression": "When shown"}
_MATCHES = {"exact": "Exactly", "normalized": "Whatever their case", "phrase": "Within a phrase"}
_ROTATIONS = {"weighted": "Take turns by weight", "optimized": "Favour the most clicked"}
_STATUS = Field("status", "Status", choices={"active": "Active", "paused": "Paused"})
_CREATIVE = (
    Field("creative", "Creative", "HTML, VAST, or JSON for your own pages to draw", "lines"),
    Field("landing_url", "Landing page", "Where a click leads"),
    Field("creative_id", "Creative's id", "If an exchange holds the creative"),
)
_GROUPS = {
    "Campaign": (
        Field("id", "Id", "Reports and invoices go by it, so it cannot be changed later"),
        Field("name", "Name"),
        Field("advertiser", "Advertiser", "A new name makes a new advertiser"),
        _STATUS,
    ),
    "Flight": (
        Field("start", "First day", "Blank starts at once", "date"),
        Field("start_time", "Starts at", "Blank is the start of that day", "time"),
        Field("end", "Last day", "Blank never ends", "date"),
        Field("end_time", "Stops at", "Blank is the end of that day", "time"),
        _ZONE._replace(hint="Of its days and hours, like Europe/Berlin. Blank is UTC."),
        Field("pacing", "Pacing", choices=_PACINGS | {"asap": "As soon as possible"}),
    ),
    "Price": (
        Field("pricing", "Pays", choices={"fixed": "Its price", "auction": "What an auction sets"}),
        _amount("cpm", "CPM", "For a thousand impressions"),
        _amount("cpc", "CPC", "For one click"),
        _amount("cpd", "Price a day", "For a sponsorship, in place of any other"),
        Field("target_roas", "Target return", "Sales over spend, like 400%"),
        Field("billing", "Billed", choices=_BILLINGS | {"click": "When clicked"}),
        Field("keyword_bids", "Prices by keyword", "For one, like boots=0.08; tea=0.02", "lines"),
    ),
    "Budgets": _BUDGETS,
    "Goals": (
        _amount("total_impressions", "Total impressions"),
        _amount("daily_impressions", "Daily impressions"),
        _amount("total_clicks", "Total clicks"),
        _amount("daily_clicks", "Daily clicks"),
        Field("share_of_voice", "Share of voice", "Of its traffic, like 25%"),
        _amount("penalty_cpm", "Penalty", "For a thousand impressions short"),
        Field("priority", "Priority", "A higher one is asked first. Blank is 0."),
    ),
    "Audience": (
        Field("targeting", "Targeting", "Like country=DE|AT; device!=tv; hours=9-17", "lines"),
        Field("keywords", "Only these keywords", "One on each line", "lines"),
        Field("excluded_keywords", "Never these keywords", "One on each line", "lines"),
        Field("keyword_match", "Keywords match", choices=_MATCHES),
        _CAP,
    ),
    "Ads": (
        *_CREATIVE,
        Field("rotation", "Several ads", choices=_ROTATIONS),
        Field("products", "Products", "Their ids, one on each line", "lines"),
        Field("product_bids", "Prices by product", "Like milk=0.40; tea=0.25", "lines"),
    ),
    "More": (
        Field("ctr", "Expected click rate", "A first guess, like 1.2%"),
        Field("exclusion", "Never beside", "Labels that it shares with rivals, like cars; travel"),
        Field("advertiser_domain", "Advertiser's domain", "For exchanges' block lists"),
        Field("categories", "Categories", "For exchanges' block lists"),
        Field("seat", "Seat", "At an exchange. Blank is its advertiser."),
    ),
}
_KEYWORD_CELLS = {"keywords": "include", "excluded_keywords": "exclude"}
_TIME_CELLS = {"start_time": "start", "end_time": "end"}
_ELSEWHERE = {"frequency_period", *ADVERTISER_FIELDS.values()} - {"id", "name"}
_LISTED = {each.name for group in _GROUPS.values() for each in group} | {"ads"}  # a form each
# A field that is new to the model can be set before it has been given words of its own.
_GROUPS["More"] += tuple(
    Field(name, name.replace("_", " ").capitalize())
    for name in FIELDS
    if name not in _LISTED | _ELSEWHERE
)
CAMPAIGN_FIELDS = {each.name: each for group in _GROUPS.values() for each in group}
ADVERTISER_GROUPS = {
    "Advertiser": (
        CAMPAIGN_FIELDS["id"],
        CAMPAIGN_FIELDS["name"],
        Field("prepaid", "Pays", choices={"false": "By invoice", "true": "In advance"}),
    ),
    "Limits for all its campaigns together": (*_BUDGETS, _CAP, _ZONE),
}
ADVERTISER_FORM_FIELDS = {each.name: each for group in ADVERTISER_GROUPS.values() for each in group}
AD_FIELDS = {
    each.name: each
    for each in (
        Field("id", "Id", "Reports go by it"),
        _STATUS,
        _amount("weight", "Weight", "Its share of the turns. Blank is 1."),
        Field("product", "Product"),
        _amount("bid", "Price", "For one impression or click, in place of the campaign's"),
        Field("size", "Size", "Like 300x250. Blank fits anywhere."),
        Field("media", "Medium", choices={"": "Any"} | {m: m.title() for m in get_args(Media)}),
        _amount("duration", "Duration", "In seconds"),
        *_CREATIVE,
        Field("mimes", "File types", "Like video/mp4"),
        Field("attributes", "Attributes", "OpenRTB's numbers, like 1; 6"),
        Field("secure", "Uses https", choices={"": "As it looks", "true": "Yes", "false": "No"}),
    )
}


def campaign_groups(user: User, stored: Campaign | None) -> dict[str, tuple[Field, ...]]:
    """The fields that this user may set: of a new campaign, or of one that is stored."""

    def is_open(name: str) -> bool:
        return stored is None or (name != "id" and user.may_set(stored, name))

    groups = {title: tuple(f for f in each if is_open(f.name)) for title, each in _GROUPS.items()}
    return {title: group for title, group in groups.items() if group}


def cells_of(campaign: Campaign) -> Cells:
    cells = export.campaign_cells(campaign) | {"status": campaign.status}
    for time_cell, name in _TIME_CELLS.items():
        if isinstance(moment := getattr(campaign, name), datetime):
            local = moment.astimezone(ZoneInfo(campaign.timezone)) if moment.tzinfo else moment
            cells |= {name: str(local.date()), time_cell: f"{local:%H:%M}"}
    cells["targeting"] = targeting_text(without_keywords(campaign.targeting))
    for name, side in _KEYWORD_CELLS.items():
        cells[name] = "\n".join(getattr(campaign.targeting, side).get(KEYWORD, ()))
    if isinstance(campaign.frequency_cap, int):
        cells["frequency_cap"] += f" per {campaign.frequency_period}"
    return {name: cells.get(name, each.blank) for name, each in CAMPAIGN_FIELDS.items()}


def ad_cells(ad: Ad) -> Cells:
    cells = export.ad_cells(ad) | {"status": ad.status}
    return {name: cells.get(name, each.blank) for name, each in AD_FIELDS.items()}


def advertiser_cells(record: AdvertiserRecord) -> Cells:
    cells = export.campaign_cells(record.as_campaign())
    own = {name: cells.get(field, "") for name, field in ADVERTISER_FIELDS.items()}
    return own | {"prepaid": own["prepaid"] or "false"}


def terms_of(campaign: Campaign) -> list[tuple[str, str]]:
    """Return the label and the value of each field that is set."""
    shown_above = ("id", "name", "advertiser", "status", "creative")
    cells = cells_of(campaign).items()
    stated = ((CAMPAIGN_FIELDS[n], cell) for n, cell in cells if n not in shown_above)
    return [(f.label, f.choices.get(cell, cell)) for f, cell in stated if cell != f.blank]


def file_fields(source: Campaign | None, cells: Cells, changed: Collection[str]) -> dict[str, Any]:
    """Return the fields as a JSON file would hold them. A field that was not touched stays exactly
    as it is."""
    kept = load_json(export.campaign_json(source).decode()) if source else {}
    fields = {name: each for name, each in kept.items() if name not in _ELSEWHERE}
    if "frequency_period" in kept and "frequency_cap" not in changed:
        fields["frequency_period"] = kept["frequency_period"]
    fields |= typed_fields({name: cells[name] for name in changed if name in FIELDS})
    for time_cell, name in _TIME_CELLS.items():
        if name in changed or time_cell in changed:
            if cells[time_cell] and not cells[name]:
                raise FieldErrors.of(name, "a time needs a day")
            fields[name] = f"{cells[name]} {cells[time_cell]}".strip()
    return fields


def typed_fields(typed: Cells) -> dict[str, Any]:
    """JSON that is typed as a creative is taken for JSON."""
    fields: dict[str, Any] = {name: cell.strip() for name, cell in typed.items()}
    if fields.get("creative"):
        try:
            fields["creative"] = read_creative(fields["creative"], is_cell=True)
        except ValueError as error:
            raise FieldErrors.of("creative", str(error)) from None
    return fields


def with_keywords(
    new: Campaign, source: Campaign | None, cells: Cells, changed: Collection[str]
) -> Campaign:
    """Give the campaign the keywords of their own cells, and any that were typed under
    targeting."""
    sides = new.targeting.model_dump()
    for name, side in _KEYWORD_CELLS.items():
        typed = sides[side].get(KEYWORD, ()) if "targeting" in changed else ()
        listed = getattr(source.targeting, side).get(KEYWORD, ()) if source else ()
        if name in changed:
            listed = filter(None, map(str.strip, cells[name].splitlines()))
        sides[side][KEYWORD] = tuple(dict.fromkeys([*listed, *typed]))
        if not sides[side][KEYWORD]:
            del sides[side][KEYWORD]
    return new.model_copy(update={"targeting": Targeting(**sides)})
