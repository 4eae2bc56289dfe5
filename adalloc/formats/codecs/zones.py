"""Time zones as they follow a time: `+0100`, `GMT+1`, `Europe/Berlin`, `EST`, `ET`."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

# A region's zone, and the hours east of UTC that each of its abbreviations means.
# With None, that depends on the date.
_REGIONS: dict[str, dict[str, float | None]] = {
    "UTC": {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0},
    "America/New_York": {"EST": -5, "EDT": -4, "ET": None},
    "America/Chicago": {"CDT": -5, "CT": None},
    "America/Denver": {"MST": -7, "MDT": -6, "MT": None},
    "America/Los_Angeles": {"PST": -8, "PDT": -7, "PT": None},
    "America/Anchorage": {"AKST": -9, "AKDT": -8},
    "America/Sao_Paulo": {"BRT": -3},
    "Pacific/Honolulu": {"HST": -10},
    "Europe/Lisbon": {"WET": 0, "WEST": 1},
    "Europe/Berlin": {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    "Europe/Athens": {"EET": 2, "EEST": 3},
    "Europe/Moscow": {"MSK": 3},
    "Africa/Johannesburg": {"SAST": 2},
    "Asia/Singapore": {"SGT": 8},
    "Asia/Hong_Kong": {"HKT": 8},
    "Asia/Tokyo": {"JST": 9},
    "Asia/Seoul": {"KST": 9},
    "Australia/Perth": {"AWST": 8},
    "Australia/Sydney": {"AEST": 10, "AEDT": 11},
    "Pacific/Auckland": {"NZST": 12, "NZDT": 13},
}
_REGION_OF = {short: region for region, shorts in _REGIONS.items() for short in shorts}
_AMBIGUOUS = {
    "CST": "America/Chicago or Asia/Shanghai",
    "IST": "Asia/Kolkata, Europe/Dublin or Asia/Jerusalem",
    "BST": "Europe/London or Asia/Dhaka",
    "AST": "America/Halifax or Asia/Riyadh",
}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+])([01]?\d)(?::?([0-5]\d))?(?:\s.*)?", re.IGNORECASE)


def zone_name(text: str) -> str:
    """The IANA name for `europe/berlin` or `PST`; any other text as it is."""
    short = text.upper()
    if short in _AMBIGUOUS:
        raise ValueError(f"{short} may mean {_AMBIGUOUS[short]}: name the time zone in full")
    return _proper_names().get(text.lower().replace(" ", "_")) or _REGION_OF.get(short, text)


def in_zone(moment: datetime, written: str, local: tzinfo | None = None) -> datetime:
    """Give a time the zone written after it. `local` may settle what `CST` means."""
    text, _, bracketed = written.removesuffix("]").partition("[")  # Java adds [Europe/Berlin]
    text = (text or bracketed).strip()
    if offset := _OFFSET.fullmatch(text):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return moment.replace(tzinfo=timezone(-ahead if offset[1] == "-" else ahead))
    short = text.upper()
    for fold in (0, 1) if local else ():
        if (there := moment.replace(tzinfo=local, fold=fold)).tzname() == short:
            return _with_offset(there)
    if short in _REGION_OF and (hours := _REGIONS[_REGION_OF[short]][short]) is not None:
        return moment.replace(tzinfo=timezone(timedelta(hours=hours)))
    if (name := zone_name(text)).lower() not in _proper_names():
        raise ValueError(f"{text[:40]!r} is not a known time zone: write an offset, like +01:00")
    return _with_offset(moment.replace(tzinfo=ZoneInfo(name)))


def _with_offset(moment: datetime) -> datetime:
    """A fixed offset, unlike a zone, survives being written as text."""
    return moment.replace(tzinfo=timezone(moment.utcoffset() or timedelta()), fold=0)


@cache
def _proper_names() -> dict[str, str]:
    """Only some file systems forgive europe/berlin."""
    return {name.lower(): name for name in available_timezones()}
