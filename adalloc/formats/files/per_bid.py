"""Gather the events of a log that has a row per bid."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator

from adalloc.formats.codecs.base import describe
from adalloc.formats.codecs.flat import Fields, field_of, flattened, nested
from adalloc.formats.files.fields import NOT_READABLE, amount, name_in
from adalloc.formats.files.headers import Reading
from adalloc.formats.files.mapped_fields import add_click
from adalloc.model.event import MAX_BIDS
from adalloc.text import quoted

_OF_A_BID = ("id", "campaign", "bid")
_OPEN_EVENTS = 4096  # how far apart the rows of one event may be


def gathered(
    rows: Iterable[tuple[int, Fields]], read: Callable[[Fields], Fields], reading: Reading
) -> Iterator[tuple[int, Fields]]:
    """An event's first row gives all but its bids. As in JSON, one bad bid spoils the event."""
    recent: OrderedDict[str, tuple[int, Fields]] = OrderedDict()
    for line, row in rows:
        event: Fields = {}
        key = ""
        try:
            click = row.pop("click", None) if "click" in reading.mapping else None
            flat = flattened(row)
            bid = nested({name: flat[name] for name in flat if field_of(name) in _OF_A_BID})
            key = str(name_in(bid.get("id", "")))
            is_new = key not in recent
            _, event = recent.setdefault(key, (line, event))
            if is_new:
                event.update({"bids": {}} | read(row))
            _add_bid(event.get("bids", {}), bid)
            if event and "campaign" in bid:
                add_click(event, click, str(name_in(bid["campaign"])))
        except NOT_READABLE as error:
            reading.reject(line, f"{describe(error)}; event {quoted(key)} is left out")
            event.clear()
        if len(recent) > _OPEN_EVENTS and (oldest := recent.popitem(last=False)[1])[1]:
            yield oldest
    yield from (each for each in recent.values() if each[1])


def _add_bid(bids: Fields, row: Fields) -> None:
    if "id" not in row:
        raise ValueError("the id is missing")
    if ("campaign" in row) != ("bid" in row):
        raise ValueError("a bid needs both a campaign and an amount")
    if "bid" in row:
        campaign = str(name_in(row["campaign"]))
        if campaign in bids:
            raise ValueError(f"campaign {quoted(campaign)} bids twice")
        if len(bids) == MAX_BIDS:
            raise ValueError(f"there are more than {MAX_BIDS} bids")
        bids[campaign] = amount(row["bid"])
