"""Read what a topic holds now, without joining a group."""

import time
from collections.abc import Generator, Mapping
from contextlib import closing

from adalloc.broker.base import TIMEOUT_SECONDS, Broker, BrokerError, Records

_POLL_RECORDS = 20_000
_POLL_SECONDS = 0.2
_POLLS_PAST_THE_END = 20


def scan(
    broker: Broker,
    topic: str,
    last: int | None = None,
    starts: Mapping[int, int] | None = None,
    skip_leaderless: bool = False,
) -> Generator[Records, None, None]:
    """Every record that was there at the start, or the `last` so many of each partition.

    With `starts`, it reads only those partitions, each from an offset. It stops before an open
    transaction. Records that arrive meanwhile may come too. It fails rather than end early.
    """
    known = broker.known_extents(topic) if skip_leaderless else broker.extents(topic, starts)
    extents = {at: each for at, each in known.items() if each and each.end > each.first}
    if starts is None:
        starts = {at: 0 if last is None else each.end - last for at, each in extents.items()}
    extents = {at: each for at, each in extents.items() if starts.get(at, each.end) < each.end}
    if not extents:
        return
    with closing(broker.reader(topic)) as reader:
        reader.start({at: max(starts[at], each.first) for at, each in extents.items()})
        unread, heard = set(extents), time.monotonic()
        while unread:
            if found := reader.poll(_POLL_RECORDS, _POLL_SECONDS):
                yield from found
                heard = time.monotonic()
            elif time.monotonic() - heard > 3 * TIMEOUT_SECONDS:
                cause = f"partition {min(unread)} of {topic} stopped short of its end"
                raise BrokerError(broker.settings, cause)
            unread = {at for at in unread if reader.position(at) < extents[at].end}
        # An end offset may lag behind the records, so take what has been fetched beyond it.
        for _ in range(_POLLS_PAST_THE_END):
            if not (found := reader.poll(_POLL_RECORDS, 0)):
                break
            yield from found


def too_short(broker: Broker, topic: str, offsets: Mapping[int, int]) -> list[int]:
    """The partitions that are gone or end before these offsets, leaving out the leaderless."""
    extents = broker.known_extents(topic)
    ends = {at: each.high_watermark if each else offsets.get(at, 0) for at, each in extents.items()}

    def found() -> list[int]:
        return [at for at, offset in offsets.items() if ends.get(at, 0) < offset]

    if found():  # an end offset may lag behind the records
        for records in scan(broker, topic, last=1, skip_leaderless=True):
            ends[records.partition] = max(ends[records.partition], records.offsets[-1] + 1)
    return found()
