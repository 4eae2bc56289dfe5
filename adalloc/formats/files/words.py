"""What ad managers and spreadsheets write for a status, a pacing, or no value at all."""

import re

from adalloc.text import squashed

_MEANINGS = {
    "active": "enabled, delivering, delivery extended, ready, running, live, serving, eligible, "
    "approved, scheduled",
    "paused": "paused inventory released, inactive, disabled, draft, pending approval, "
    "disapproved, needs creatives, completed, ended, stopped, canceled, cancelled, archived, "
    "removed, deleted, on hold, suspended",
    "even": "evenly, standard",
    "frontloaded": "ahead",
    "asap": "as fast as possible, as soon as possible, accelerated",
    "normalized": "normalised",
    "optimized": "optimised",
    "hour": "hourly",
    "day": "daily",
    "week": "weekly",
    "month": "monthly",
}
_WORDS = {
    squashed(written): word
    for word, synonyms in _MEANINGS.items()
    for written in (word, *synonyms.split(","))
}
# Not a single dash, which is how a spreadsheet's accounting format shows a limit of zero.
_NO_VALUE = re.compile(r"-{2,}|—|n/?a|null|none|not set|\\N|", re.IGNORECASE)
_NO_LIMIT = re.compile(r"unlimited|uncapped|no (limit|cap|goal)|∞", re.IGNORECASE)
_NO_DATE = {
    "start": re.compile(r"-|immediately", re.IGNORECASE),
    "end": re.compile(r"-|unlimited|ongoing|open|never|no end( date| time)?", re.IGNORECASE),
}
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1", "on"), True)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "0", "off"), False)
_LIMITS = ("budget", "impressions", "clicks", "frequency_cap", "goal")


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def word_for(value: object) -> str:
    """adalloc's own word, or else the value in small letters."""
    return _WORDS.get(squashed(str(value)), str(value).strip().lower())


def truth_of(value: object) -> bool | None:
    """Read a yes or a no, and return None for anything else."""
    return _TRUTH.get(str(value).strip().lower())


def is_pause(value: object) -> bool:
    return isinstance(value, str) and value[:20].lower() in ("paused", "inactive", "on hold")


def is_blank(value: object, field: str = "budget") -> bool:
    """Whether it says that this field has no value."""
    if not isinstance(value, str):
        return value is None
    if field in ("id", "line_item_id", "name", "advertiser", "creative", "creative_id"):  # any text
        return not value
    other = _NO_LIMIT if field.endswith(_LIMITS) else _NO_DATE.get(field, _NO_VALUE)
    return bool(_NO_VALUE.fullmatch(value) or other.fullmatch(value))
