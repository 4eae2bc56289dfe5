"""OpenRTB 2.5 and 2.6 bid requests as events: one for each `imp`."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Literal

import msgspec

from adalloc.formats.codecs.base import (
    Codec,
    Invalid,
    RecordHeaders,
    RecordTime,
    decode_each,
    no_headers,
    no_time,
)
from adalloc.formats.codecs.events import event_from
from adalloc.formats.codecs.expansion import limit_copies
from adalloc.formats.codecs.openrtb_native import assets_of
from adalloc.formats.codecs.openrtb_offers import Imp, Shape, offers_of
from adalloc.formats.codecs.openrtb_parts import (
    LONGEST_REMEMBERED,
    List,
    domains,
    forget,
    items,
    remembered,
)
from adalloc.formats.codecs.openrtb_request import BidRequest, attributes_of, stamp_of, user_of
from adalloc.formats.codecs.safe_json import are_all_safe, safe_json
from adalloc.model.arrivals import Arrivals
from adalloc.model.crawlers import is_crawler
from adalloc.model.event import Event
from adalloc.model.money import MICROS, per_impression
from adalloc.model.terms import MAX_SLOTS, Display, Terms

MAX_IMPS = 100  # each repeats the request's attributes, so a small record could grow very large

Scheme = Literal["http", "https"]

_floor_of = attrgetter("floor_cpm_micros")
_decode = msgspec.json.Decoder(BidRequest, strict=False).decode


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

    def parse(self, record: bytes) -> list[Event]:
        return self._parse_safe(safe_json(record))

    def decode(
        self,
        records: Sequence[Any],
        record_time: RecordTime = no_time,
        headers: RecordHeaders = no_headers,
    ) -> tuple[Arrivals, list[Invalid]]:
        parse = self._parse_safe if are_all_safe(records) else self.parse
        return decode_each(parse, records, record_time, headers)

    def _parse_safe(self, record: bytes) -> list[Event]:
        try:
            return self._events(_decode(record))
        finally:
            if len(record) > LONGEST_REMEMBERED:
                forget()

    def _events(self, request: BidRequest) -> list[Event]:
        """An imp whose floor cannot be read is declined. If all are, the request is not valid."""
        _check_ids(request)
        lists = request.badv, request.bcat, request.bseat, request.acat, request.wseat, request.cur
        common = _terms(*lists, self.currency, bool(request.test), self._holds)
        shared, stamp, user = attributes_of(request), stamp_of(request), user_of(request)
        limit_copies(len(request.imp), "imps", shared, common)
        events, faults = [], []
        by_crawler = request.device is not None and is_crawler(request.device.ua)
        for imp in request.imp:
            shape, unsupported = imp.shape, common.unsupported
            try:
                offers = offers_of(imp, shape, self.currency)
            except ValueError as error:
                offers, unsupported = (), "bidfloor"
                faults.append(error)
            # The ledger counts whole impressions, one for each win.
            if imp.qty is not None and imp.qty.multiplier not in (None, 1):
                unsupported = "qty.multiplier"
            event = _event({"id": _event_id(request, imp), "ts": stamp, "user": user})
            event.attrs = attrs = shared | shape.attrs
            if imp.tagid not in (None, ""):
                attrs["placement"] = imp.tagid
            if imp.pmp and (deals := items(tuple(each.id for each in imp.pmp.deals or ()))):
                attrs["deal"] = deals
            event.floor = per_impression(min(map(_floor_of, offers), default=0)) / MICROS or None
            event.terms = msgspec.structs.replace(
                common,
                request=str(request.id),
                imp=str(imp.id),
                display=self._display(imp, shape),
                offers=offers,
                exp=imp.exp if imp.exp and 0 < imp.exp < 2**31 else None,
                unsupported=unsupported,
                crawler=by_crawler,
            )
            events.append(event)
        if len(faults) == len(events):
            raise faults[0]
        if len(events) > 1:
            _mark_pods(request.imp, events)
        return events

    def _display(self, imp: Imp, shape: Shape) -> Display | None:
        is_secure = imp.secure in (1, "1", "true")
        if self._bids_from is None:
            asks = shape.sizes or is_secure or shape.rules
            return Display(shape.sizes, is_secure, rules=shape.rules) if asks else None
        return Display(
            sizes=shape.sizes,
            secure=is_secure,
            rules=shape.rules,
            needs_markup=True,
            has_http_notices=is_secure and self._bids_from == "http",
            assets=assets_of(bytes(imp.native.request)) if imp.native else (),
        )


def _check_ids(request: BidRequest) -> None:
    if request.id == "":
        raise ValueError("the request's id is empty")
    if not 1 <= len(request.imp) <= MAX_IMPS:
        raise ValueError(f"the request has {len(request.imp)} imps; it needs 1 to {MAX_IMPS}")
    if len(request.imp) > 1:
        ((name, count),) = Counter(_event_id(request, imp) for imp in request.imp).most_common(1)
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
            event.terms = event.terms and msgspec.structs.replace(
                event.terms, pod=pod, slots=slots, slot=at % slots + 1
            )


def _event(fields: dict[str, Any]) -> Event:
    try:
        return msgspec.convert(fields, Event)
    except msgspec.ValidationError:
        return event_from(fields)


@remembered
def _terms(
    badv: List,
    bcat: List,
    bseat: List,
    acat: List,
    wseat: List,
    cur: List,
    currency: str,
    test: bool,
    holds: bool,
) -> Terms:
    """Those that all the imps of a request share."""
    return Terms(
        request="",
        blocked_domains=domains(badv),
        blocked_categories=tuple(map(str.lower, items(bcat))),
        blocked_seats=items(bseat),
        categories=tuple(map(str.lower, items(acat))),
        seats=items(wseat),
        test=test,
        hold=holds,
        unsupported="cur" if items(cur) and currency not in map(str.upper, items(cur)) else None,
    )


def _event_id(request: BidRequest, imp: Imp) -> str:
    # Escaping keeps request "a:b" with imp "c" apart from request "a" with imp "b:c".
    return f"{request.id}:{str(imp.id).replace('%', '%25').replace(':', '%3A')}"
