"""What spans.lua needs to start counting weeks or months.

Commits keep a span's tables only while some limit is for that span. So the edit that brings the
first such limit also sums them from the dates' tables, and what was spent before it counts.
"""

from collections.abc import Collection

import msgspec

from adalloc.ledger.redis.connection import Store
from adalloc.model.ledger import dated_table_named, spans_over


def spans_to_sum(store: Store, spans: Collection[str]) -> bytes:
    """For each dated table: the tables of these spans that it is summed into, and their last
    days."""
    if not spans:
        return b""
    with store.redis() as client:
        names = [each.decode() for each in client.zrange(store.key("sheets"), 0, -1)]
    wanted = {name: dict[str, int]() for name in names}
    for name in filter(None, map(dated_table_named, names)):
        wanted[name] = {str(each): each.day.toordinal() for each in spans_over(name, spans)}
    return msgspec.json.encode(wanted)
