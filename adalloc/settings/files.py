"""How logs are read, where their content does not say."""

import re
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel

from adalloc.settings.fields import setting

_OURS = re.compile(
    r"id|ts|user|prediction|campaign|click|(floor|bid)(_cpm)?|(bids|attrs)(\..+)?"
    r"|products|floor_cpc|passback|consent"
)


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError("write a time zone's name, like Europe/Berlin") from None


def mapping_in(text: str | None) -> dict[str, str]:
    """The log's name for each of adalloc's, from `id=request_id,user=device.ifa`."""
    mapping: dict[str, str] = {}
    for pair in text.split(",") if text else ():
        ours, _, theirs = map(str.strip, pair.partition("="))
        if not (_OURS.fullmatch(ours) and theirs) or field_given_by(ours) in map(
            field_given_by, mapping
        ):
            raise ValueError(
                "write adalloc's name first, and once, as in ts=Time,attrs.os=Platform; its names "
                "are id, ts, user, floor or floor_cpm, prediction, campaign, bid or bid_cpm, "
                "click, products, floor_cpc, passback, consent, bids[.NAME] and attrs[.NAME]"
            )
        mapping[ours] = theirs
    return mapping


def field_given_by(ours: str) -> str:
    return {"floor_cpm": "floor", "bid_cpm": "bid"}.get(ours, ours)


def names_in(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _mapping(text: str) -> str:
    mapping_in(text)
    return text


class FileSettings(BaseModel):
    fields: Annotated[str, AfterValidator(_mapping)] | None = setting(
        None, "Which of a log's columns hold an event's fields: ts=Time,floor_cpm=Floor,click=Hit."
    )
    columns: str | None = setting(None, "Names for the columns of a log with no header: id,ts,os.")
    lists: str | None = setting(
        None, "A log's columns that hold several values with commas between them: tags,category."
    )
    time_format: str | None = setting(
        None, "How a log writes times, if that is ambiguous: %d/%m/%Y %H:%M, or %s for Unix time."
    )
    time_zone: Annotated[str, AfterValidator(_zone)] | None = setting(
        None, "The zone of a log's times that state none; by default UTC."
    )
    order: Literal["auto", "time", "written"] = setting(
        "auto", "The order in which a log is read; auto sorts one that is far from that of time."
    )
