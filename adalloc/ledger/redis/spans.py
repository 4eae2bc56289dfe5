"""What spans.lua needs to start counting weeks or months.

Commits keep a span's tables only while some limit is for that span. So the edit that brings the
first such limit also sums them from the dates' tables, and what was spent before it counts.
"""

from collections.abc import Collection

import msgspec

from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import table_names
from adalloc.model.ledger import date_of, span_table, window_of
from adalloc.model.windows import DAY_WINDOW


def spans_to_sum(store: Store, spans: Collection[str]) -> bytes:
    """For each date's table: the tables of these spans that it is in, and their last days."""
    if not spans:
        return b""
    wanted = {}
    for name in table_names(store):
        if window_of(name) == DAY_WINDOW:
            tables = [span_table(span, date_of(name)) for span in spans]
            wanted[name] = {each: date_of(each).toordinal() for each in tables}
    return msgspec.json.encode(wanted)
