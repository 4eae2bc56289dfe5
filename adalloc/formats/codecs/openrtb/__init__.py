"""OpenRTB 2.5 and 2.6 bid requests as events: one for each `imp`."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from adalloc.formats.codecs.base import (
    Codec,
    Invalid,
    RecordHeaders,
    RecordTime,
    decode_each,
)
from adalloc.formats.codecs.events import event_from
from adalloc.formats.codecs.limits import are_all_safe, limit_copies, safe_json
from adalloc.formats.codecs.openrtb.imp import Imp, Scheme, offers_of, shape_of
from adalloc.formats.codecs.openrtb.parts import (
    LONGEST_REMEMBERED_BYTES,
    List,
    domains,
    forget,
    items,
    remembered,
)
from adalloc.formats.codecs.openrtb.request import (
    BidRequest,
    attributes_of,
    decode_request,
    stamp_of,
    user_of,
)
from adalloc.formats.codecs.openrtb.templates import Templates
from adalloc.model.arrivals import Arrivals
from adalloc.model.crawlers import is_crawler
from adalloc.model.event import Event
from adalloc.model.terms import MAX_SLOTS, Terms

MAX_IMPS = 100  # each repeats the request's attributes, so a small record could grow very large


class OpenRtbCodec(Codec):
    is_one_event_a_record = False

    def __init__(
        self, currency: str = "USD", holds: bool = False, bids_from: Scheme | None = None
    ) -> None:
        """With `holds` a win is only a bid: it holds money, whatever the campaign's billing.

        With `bids_from` adalloc writes the bid, which needs markup and has URLs of that scheme.
        """
        super().__init__(currency)
        self._holds, self._bids_from = holds, bids_from
        self._templates = Templates(self._events, self.currency)

    def parse(self, record: bytes) -> list[Event]:
        return self._parse_safe(safe_json(record))

    def _read_ordinary(self, records: Sequence[Any], record_time: RecordTime) -> Arrivals | None:
        return self._templates.read(records, record_time)

    def _decode_any(
        self, records: Sequence[Any], record_time: RecordTime, headers: RecordHeaders
    ) -> tuple[Arrivals, list[Invalid]]:
        parse = self._parse_safe if are_all_safe(records) else self.parse
        return decode_each(parse, records, record_time, headers)

    def _parse_safe(self, record: bytes) -> list[Event]:
        try:
            return self._events(decode_request(record))
        finally:
            if len(record) > LONGEST_REMEMBERED_BYTES:
                forget()

    def _events(self, request: BidRequest) -> list[Event]:
        """An imp whose floor cannot be read is declined. If all are, the request is not valid."""
        imps, name, device = request.imp, str(request.id), request.device
        lists = request.badv, request.bcat, request.bseat, request.acat, request.wseat, request.cur
        common = _terms(lists, self.currency, request.test, self._holds)
        shared, stamp, user = attributes_of(request), stamp_of(request), user_of(request)
        if len(imps) != 1 or not name:
            _check_ids(request)
            limit_copies(len(imps), "imps", shared, common)
        events, faults = [], []
        by_crawler = device is not None and is_crawler(device.ua)
        for imp in imps:
            shape, unsupported = shape_of(imp, self._bids_from), common.unsupported
            try:
                offers, floor = offers_of(imp, shape, self.currency)
            except ValueError as error:
                offers, floor, unsupported = (), None, "bidfloor"
                faults.append(error)
            # The ledger counts whole impressions, one for each win.
            if imp.qty is not None and imp.qty.multiplier not in (None, 1):
                unsupported = "qty.multiplier"
            fields = {"id": _event_id(name, imp), "ts": stamp, "user": user, "attrs": {}}
            try:
                event = msgspec.convert(fields, Event)
            except msgspec.ValidationError:
                event = event_from(fields)
            event.attrs = attrs = shared | shape.attrs
            if imp.tagid or imp.tagid == 0:
                attrs["placement"] = imp.tagid
            if imp.pmp and (deals := items(tuple(each.id for each in imp.pmp.deals or ()))):
                attrs["deal"] = deals
            event.floor = floor
            event.terms = replace(
                common,
                request=name,
                imp=str(imp.id),
                display=shape.display,
                offers=offers,
                exp=imp.exp if imp.exp and 0 < imp.exp < 2**31 else None,
                unsupported=unsupported,
                crawler=by_crawler,
            )
            events.append(event)
        if len(faults) == len(events):
            raise faults[0]
        if len(events) > 1:
            _mark_pods(imps, events)
        return events


def _check_ids(request: BidRequest) -> None:
    if request.id == "":
        raise ValueError("the request's id is empty")
    if not 1 <= len(request.imp) <= MAX_IMPS:
        raise ValueError(f"the request has {len(request.imp)} imps; it needs 1 to {MAX_IMPS}")
    ids = Counter(_event_id(str(request.id), imp) for imp in request.imp)
    ((name, count),) = ids.most_common(1)
    if count > 1:
        raise ValueError(f"two imps have the id {name!r}")


def _mark_pods(imps: Sequence[Imp], events: list[Event]) -> None:
    """The imps of one ad break are its slots, so a campaign wins only one of them."""
    pods = defaultdict(list)
    for imp, event in zip(imps, events, strict=True):
        if (name := imp.pod) is not None:
            pods[name].append(event)
    for pod, members in enumerate(pods.values(), 1):
        slots = min(len(members), MAX_SLOTS)
        for at, event in enumerate(members):
            event.terms = event.terms and replace(
                event.terms, pod=pod, slots=slots, slot=at % slots + 1
            )


@remembered
def _terms(lists: tuple[List, ...], currency: str, test: int | None, holds: bool) -> Terms:
    """Returns the terms that all the imps of a request share."""
    badv, bcat, bseat, acat, wseat, cur = lists
    return Terms(
        request="",
        blocked_domains=domains(badv),
        blocked_categories=tuple(map(str.lower, items(bcat))),
        blocked_seats=items(bseat),
        categories=tuple(map(str.lower, items(acat))),
        seats=items(wseat),
        test=bool(test),
        hold=holds,
        unsupported="cur" if items(cur) and currency not in map(str.upper, items(cur)) else None,
    )


def _event_id(request: str, imp: Imp) -> str:
    # Escaping keeps request "a:b" with imp "c" apart from request "a" with imp "b:c".
    return f"{request}:{str(imp.id).replace('%', '%25').replace(':', '%3A')}"
