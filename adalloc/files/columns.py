"""The fields of a campaign file, and the headers that people give them."""

import re
from difflib import get_close_matches
from functools import lru_cache

from adalloc.files.numbers import CURRENCY
from adalloc.model.campaign import Campaign
from adalloc.text import squashed

# Each field's name in a file, where amounts are currency units, and its name in the model.
FIELDS = {name.removesuffix("_micros"): name for name in Campaign.model_fields}

_ALIASES = {
    "campaign_id": "id",
    "campaign_name": "name",
    "sov": "share_of_voice",
    "advertiser_id": "advertiser",
    "budget_per_day": "daily_budget",
    "impressions_per_day": "daily_impressions",
    "lifetime_budget": "total_budget",
    "lifetime_impressions": "total_impressions",
    "start_date": "start",
    "start_time": "start",
    "flight_start": "start",
    "end_date": "end",
    "end_time": "end",
    "flight_end": "end",
    "tz": "timezone",
}
_KNOWN = {
    name.replace("_", ""): field for name, field in ({f: f for f in FIELDS} | _ALIASES).items()
}
_UNIT = re.compile(rf"[(\[]\s?{CURRENCY}\s?[)\]]|[\s_]{CURRENCY}$", re.IGNORECASE)

# A header made only of these words was meant as a setting, such as "Budget" or "Max impressions".
_SUBJECTS = {"budget", "impressions", "imps", "cpm", "bid", "bids", "cap", "limit", "penalty"}
_SUBJECTS |= {"frequency", "freq", "target", "targeting", "keywords", "hours", "weekdays", "goal"}
_SUBJECTS |= {"start", "end", "paused", "pacing", "priority", "status", "price", "zone"}
_QUALIFIERS = {"daily", "total", "lifetime", "monthly", "weekly", "hourly", "day", "per", "max"}
_QUALIFIERS |= {"campaign", "advertiser", "keyword", "micros", "cents", "in", "date", "period"}
_QUALIFIERS |= {"spend", "amount", "time", "at", "utc", "is", "type", "k", "s", "thousands"}
_REMARKS = {"name", "note", "notes", "comment", "comments", "owner", "contact", "description"}


@lru_cache(maxsize=1024)
def field_named(header: str) -> str | None:
    """The field that a header such as "Daily Budget (€)" stands for."""
    if _set_aside(header):
        return None
    return _KNOWN.get(squashed(_UNIT.sub("", header.strip())))


@lru_cache(maxsize=1024)
def field_meant(header: str) -> str | None:
    """The nearest field, if this unknown header looks like an attempt at one."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", header))
    words = re.findall(r"[^\W\d_]+", spaced.casefold())
    if _set_aside(header) or not words or _REMARKS.intersection(words):
        return None
    name = "".join(words)
    shuffled = [known for known in _KNOWN if sorted(known) == sorted(name)]
    close = shuffled or get_close_matches(name, _KNOWN, 1, cutoff=0.8)
    if not close and _is_setting(words):
        close = get_close_matches(name, _KNOWN, 1, cutoff=0)
    return _KNOWN[close[0]] if close else None


def _set_aside(header: str) -> bool:
    return header.lstrip().startswith(("#", "_"))


def _is_setting(words: list[str]) -> bool:
    subjects = [word for word in words if word not in _QUALIFIERS]
    if not subjects:
        return "spend" in words and len(words) > 1  # "Max spend", but not a report's "Spend"
    if len(subjects) == 1 and subjects[0].endswith("budget"):  # "Tagesbudget"
        return True
    return all(get_close_matches(word, _SUBJECTS, 1, cutoff=0.8) for word in subjects)
