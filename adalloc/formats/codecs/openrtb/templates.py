"""Read ordinary bid requests by filling in a template, which costs far less than parsing them.

Most requests differ only in their blanks (see `outline`). The codec parses each outline once, with
a token in every blank, and the events that it makes become templates for plain records. This is
only a short cut: it gives what the codec would, and leaves any doubtful request to it.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from adalloc.formats.codecs.base import NOT_VALID, RecordTime
from adalloc.formats.codecs.openrtb.imp import Imp, offers_of, shape_of
from adalloc.formats.codecs.openrtb.outline import NUMBER_MARK, TEXT_MARK, outlines_of
from adalloc.formats.codecs.openrtb.parts import items, remembered
from adalloc.formats.codecs.openrtb.request import (
    BidRequest,
    allows_storage,
    decode_request,
    identity_of,
    somebody_among,
    stamp_of,
)
from adalloc.formats.codecs.plain import PlainEvents, decode_event, read_plain
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals, Columns, Events
from adalloc.model.crawlers import is_crawler
from adalloc.model.event import Event
from adalloc.model.terms import Offer, Terms

_MOST_IMPS = 20  # so few of so short a request cannot pass the limit on what imps repeat
_MOST_CHARACTERS = 4 << 20  # of all that is kept, after which it starts afresh
_ENTRY_CHARACTERS = 100  # what an entry counts as, besides its text
_LISTS = "category", "keyword"  # the attributes that are made of lists of words
_MARK = re.compile(f"[{TEXT_MARK}{NUMBER_MARK}]")
_TOKEN = re.compile(r"\x01(\d+)\x01")
_TOKEN_IN_JSON = re.compile(r"\\u0001(-?\d+)\\u0001")

_encode = msgspec.json.Encoder().encode


class PlainImps(Events):
    """Each item is an `Event`, or else a plain record and its terms."""

    @cached_property
    def without_terms(self) -> PlainEvents:
        return PlainEvents([each[0] if type(each) is tuple else each for each in self.items])

    @property
    def columns(self) -> Columns:
        return self.without_terms.columns

    def attribute(self, name: str) -> list[tuple[str, ...]] | None:
        return self.without_terms.attribute(name)

    def json_sizes(self) -> Ints:
        return Events(list(self)).json_sizes()

    def __iter__(self) -> Iterator[Event]:
        return map(self._event, range(len(self)))

    def _as_written(self, field: str) -> list[Any]:
        if field != "terms":
            return self.without_terms._as_written(field)
        return [each[1] if type(each) is tuple else each.terms for each in self.items]

    def _event(self, index: int) -> Event:
        if isinstance(item := self.items[index], Event):
            return item
        event = decode_event(item[0])
        event.terms = item[1]
        return event


class _Offers(dict[str, tuple[str, tuple[Offer, ...]]]):
    """By an imp's `bidfloor` as it is written: its event's floor as a field, and its offers."""

    def __init__(self, imp: Imp, currency: str, note: Callable[[int], None]) -> None:
        """`note` hears the size of each new entry."""
        self._note = note
        self._imp, self._shape, self._currency = imp, shape_of(imp, None), currency

    def __missing__(self, written: str) -> tuple[str, tuple[Offer, ...]]:
        imp = replace(self._imp, bidfloor=float(written or 0))
        offers, floor = offers_of(imp, self._shape, self._currency)
        found = f',"floor":{floor}' if floor else "", offers
        self._note(len(written) + _ENTRY_CHARACTERS * len(offers))
        self[written] = found
        return found


class _ImpTemplate(NamedTuple):
    pieces: Callable[[list[Any]], tuple[str, ...]]  # of its plain record, from the values
    terms: Terms
    offers: _Offers
    # Places among the values.
    id: int
    floor: int


class _Template(NamedTuple):
    """A request's values are its blanks' and `constants`. Then come its lists, its user and an
    imp's floor, whose places are counted from the end."""

    constants: list[Any]
    imps: list[_ImpTemplate]
    lists: list[Callable[[list[Any]], tuple[str, ...] | str]]
    # Places among the values.
    id: int
    user_agent: int
    user_ids: list[int]
    consent: int | None  # None if none is needed


class Templates:
    """`parse` makes the events of a request, and raises ValueError if it is not valid."""

    def __init__(self, parse: Callable[[BidRequest], list[Event]], currency: str) -> None:
        self._parse, self._currency = parse, currency
        self._forget()

    def read(self, records: Sequence[Any], record_time: RecordTime) -> Arrivals | None:
        """Returns the events of those records that are ordinary, or None if none is."""
        if self._characters > _MOST_CHARACTERS:
            self._forget()
        plain, terms, sizes = list[bytes](), list[Terms](), [0] * len(records)
        for index, (outline, values) in enumerate(outlines_of(records)):
            if template := self._known.get(outline) or self._learn(outline):
                before = len(plain)
                try:
                    _fill(template, values.split(TEXT_MARK), plain, terms)
                    sizes[index] = len(plain) - before
                except ValueError:
                    del plain[before:], terms[before:]
        origin = np.arange(len(records)).repeat(sizes)
        if not (plain and (read := read_plain(plain, lambda at: record_time(int(origin[at]))))):
            return None
        events = PlainImps(list(zip(plain, terms, strict=True)))
        if len(read) == len(plain):
            events.without_terms = read.events  # type: ignore[assignment]
            return Arrivals(events, read.ids, read.time, origin)
        arrivals = Arrivals(
            events.take(read.record.tolist()), read.ids, read.time, origin[read.record]
        )
        is_whole = np.bincount(arrivals.record, minlength=len(records)) == sizes
        return arrivals.take(np.flatnonzero(is_whole[arrivals.record])) or None

    def _forget(self) -> None:
        self._known: dict[str, _Template | None] = {"": None}
        self._seen_once: set[int] = set()
        self._offers: dict[object, _Offers] = {}
        self._characters = 0

    def _note(self, characters: int) -> None:
        self._characters += characters

    def _learn(self, outline: str) -> _Template | None:
        """A template costs several requests' time, so an outline gets one only if it recurs."""
        if outline in self._known:
            return None
        self._note(_ENTRY_CHARACTERS)
        if hash(outline) not in self._seen_once:
            self._seen_once.add(hash(outline))
            return None
        self._note(len(outline))
        try:
            self._known[outline] = self._template(outline)
        except NOT_VALID:
            self._known[outline] = None
        return self._known[outline]

    def _template(self, outline: str) -> _Template | None:
        numbers, constants = count(), list[Any]()

        def token(mark: re.Match[str]) -> str:
            return str(next(numbers)) if mark[0] == NUMBER_MARK else f'"{_token(next(numbers))}"'

        request = decode_request(_MARK.sub(token, outline))
        if len(request.imp) > _MOST_IMPS or "\\u0001" in outline:
            return None
        empty = next(numbers)  # the place of the text after the last value

        def place(value: object) -> int:
            if isinstance(value, str) and (found := _TOKEN.fullmatch(value)):
                return int(found[1])
            constants.append(value)
            return empty + len(constants)

        bare = tuple(replace(imp, bidfloor=None) for imp in request.imp)
        events = self._parse(replace(request, imp=bare, ts=None, ext=None))
        (user_ids, consent), attrs = identity_of(request), events[0].attrs or {}
        lists: dict[str, Any] = {name: attrs[name] for name in _LISTS if name in attrs}
        words = (word for each in lists.values() for word in each)
        if not all(_TOKEN.fullmatch(str(each)) for each in (*user_ids, *words)):
            return None
        template = _Template(
            constants=constants,
            imps=[],
            lists=[itemgetter(*map(place, each)) for each in lists.values()],
            id=place(str(request.id)),
            user_agent=place(request.device and request.device.ua),
            user_ids=list(map(place, user_ids)),
            consent=None if consent is None else place(consent),
        )
        imp_ids, stamp = [place(str(imp.id)) for imp in request.imp], stamp_of(request)
        rest = "" if stamp is None else f',"ts":{_token(int(stamp))}'  # type: ignore[call-overload]
        rest += _token(-2) + _token(-1)
        for imp, event, id in zip(request.imp, events, imp_ids, strict=True):
            text = _encode(Event(event.id, attrs=event.attrs)).decode()[:-1] + rest + "}"
            for at, (name, each) in enumerate(lists.items(), -2 - len(lists)):
                text = text.replace(_encode({name: each}).decode()[1:-1], f'"{name}":{_token(at)}')
            split = _TOKEN_IN_JSON.split(text)
            if any("\\" in each for each in split):
                return None
            pieces = [int(each) if at % 2 else place(each) for at, each in enumerate(split) if each]
            assert event.terms
            floor = empty if imp.bidfloor is None else int(imp.bidfloor)
            template.imps.append(
                _ImpTemplate(itemgetter(*pieces), event.terms, self._offers_of(imp), id, floor)
            )
        return template

    def _offers_of(self, imp: Imp) -> _Offers:
        """Imps share these if they are alike in all that their offers depend on."""
        alike = imp.pmp, imp.video, imp.audio, imp.bidfloorcur, shape_of(imp, None).media
        return self._offers.setdefault(alike, _Offers(imp, self._currency, self._note))


def _fill(template: _Template, values: list[Any], plain: list[bytes], terms: list[Terms]) -> None:
    """Append the request's records and terms. ValueError says that the codec must parse it."""
    constants, imps, lists, request, user_agent, user_ids, consent = template
    values += constants
    for written in lists:
        values.append(_words(written(values)))
    user = None
    if user_ids and (consent is None or allows_storage(values[consent])):
        user = somebody_among(map(values.__getitem__, user_ids))
    values += f',"user":"{user}"' if user else "", ""
    if len(imps) > 1 and len({values[each.id] for each in imps}) < len(imps):
        raise ValueError
    by_crawler = is_crawler(values[user_agent])
    for pieces, common, by_floor, imp, floor in imps:
        values[-1], offers = by_floor[values[floor]]
        plain.append("".join(pieces(values)).encode())
        terms.append(
            replace(
                common, request=values[request], imp=values[imp], offers=offers, crawler=by_crawler
            )
        )


@remembered
def _words(written: tuple[str, ...] | str) -> str:
    """Returns as JSON the distinct items of some lists, which are JSON too."""
    lists = map(msgspec.json.decode, (written,) if isinstance(written, str) else written)
    if not (found := items(*(each if isinstance(each, str) else tuple(each) for each in lists))):
        raise ValueError
    return _encode(found).decode()


def _token(place: int) -> str:
    return f"\\u0001{place}\\u0001"
