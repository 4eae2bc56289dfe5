"""The outcome of an event, and why a bid or an event went unserved."""

from enum import IntEnum

from msgspec import Struct

from adalloc.model.progress import SourceName

DECISION_FORMAT = 1


class Reason(IntEnum):
    """In the order of the checks. An unserved event reports its candidate that got furthest."""

    SERVED = 0
    NO_CANDIDATES = 1
    PAUSED = 2
    OUT_OF_FLIGHT = 3
    OFF_SCHEDULE = 4
    BLOCKED = 5  # by a bid request's lists, deals or media
    NO_FIT = 6  # of its ad's size, duration, type or attributes
    NO_MARKUP = 7  # it has nothing that the request's medium can show
    INSECURE = 8  # the request asks for https, and its markup or its notices use http
    BELOW_FLOOR = 9
    EXCLUDED = 10  # it, its product or a rival has already won in this request
    FREQUENCY_CAP = 11
    NO_NOTICES = 12  # its notices have stopped, so it wins only enough to find them again
    LIMIT_REACHED = 13
    HELD_BACK = 14  # the allocator keeps the budget for better or later traffic
    PASSBACK = 15  # outside demand won
    # These refuse the event as a whole.
    LATE = 16
    FUTURE = 17
    UNSUPPORTED = 18
    CRAWLER = 19
    TEST = 20

    @property
    def label(self) -> str:
        return self.name.lower()


class Decision(Struct, tag_field="v", tag=DECISION_FORMAT, omit_defaults=True, gc=False):
    """One record of the decisions topic. A replay leaves out the fields after `reason`."""

    id: str
    campaign: str | None
    price_micros: int
    reason: str | None = None
    # Enough to rebuild the ledger from the topic alone.
    ts: int | None = None
    partition: int | None = None
    offset: int | None = None
    epoch: int = 0  # rises when its source is repositioned, and offsets may come again
    day: str | None = None  # the local date whose budget was charged
    advertiser: str | None = None
    advertiser_day: str | None = None
    item: int = 0  # its place among the events of one record
    source: str | None = None  # in place of `partition`, for a source that is not one
    # If it holds money: what `price_micros` is billed on, and what a notice must quote.
    billing: str | None = None
    token: str | None = None
    # For a test request: who would have won, and for how much. A replay leaves these out too.
    test_campaign: str | None = None
    test_price_micros: int | None = None
    test_ad: str | None = None
    # If its campaign states ads. A replay has these too.
    ad: str | None = None
    product: str | None = None
    tracking_token: str | None = None  # if it was billed at once: its notices only count
    attrs: dict[str, str] | None = None  # for reports; `engine.recorded` adds it, as the last

    @property
    def source_name(self) -> SourceName:
        return self.source or self.partition or 0
