"""From events to a batch of bids, and which of those bids are eligible at their time."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import chain, repeat
from operator import attrgetter
from typing import Any
from zlib import crc32

import numpy as np

from adalloc.allocators.award import OPEN, floor_of, is_below_floor
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.ads import AdMatcher, lacks_size, rotated
from adalloc.engine.chances import Chances
from adalloc.engine.slots import dealt
from adalloc.engine.targeting import TargetingIndex
from adalloc.engine.terms import Buyers
from adalloc.model.advertiser import SHARED_FIELDS
from adalloc.model.arrays import Codes, Flags, Floats, Ints, starts_of
from adalloc.model.arrivals import Arrivals, Columns, Events, Form
from adalloc.model.batch import SLOT_BITS, Batch, concatenate
from adalloc.model.campaign import changed_fields
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import LIMIT_FIELDS
from adalloc.model.decision import Reason
from adalloc.model.draws import scramble
from adalloc.model.event import Event
from adalloc.model.money import HALF, MICROS
from adalloc.model.names import NameIndex
from adalloc.model.periods import BUCKET, local_time
from adalloc.model.terms import Terms

PLACEMENT = "placement"  # the attribute by which click rates are learned

_NOT_FOR_MATCHING = {"name", "status", "pacing", "priority", "start", "end"}
_NOT_FOR_MATCHING |= {*LIMIT_FIELDS, *SHARED_FIELDS}


class Candidates:
    """Finds each event's bids among the campaigns of one catalog."""

    def __init__(self, catalog: Catalog, earlier: TargetingIndex | None = None) -> None:
        self.catalog, self._earlier = catalog, earlier
        self._scheduled = not catalog.schedule.all()

    def matches_like(self, catalog: Catalog) -> bool:
        """Whether every event has the same bids among that catalog's campaigns."""
        changed = changed_fields(self.catalog.campaigns, catalog.campaigns)
        return changed is not None and all(each <= _NOT_FOR_MATCHING for each in changed.values())

    def revised(self, catalog: Catalog) -> "Candidates":
        """For the catalog after an edit."""
        if self.matches_like(catalog):
            kept = copy(self)
            kept.catalog = catalog
            return kept
        return Candidates(catalog, vars(self).get("_targeting", self._earlier))

    @cached_property
    def _targeting(self) -> TargetingIndex:
        earlier, self._earlier = self._earlier, None
        return TargetingIndex(self.catalog.campaigns, earlier)

    @cached_property
    def _names(self) -> NameIndex:
        return NameIndex(self.catalog.ids)

    @cached_property
    def _buyers(self) -> Buyers:
        return Buyers(self.catalog)

    @cached_property
    def _ad_matcher(self) -> AdMatcher:
        return AdMatcher(self.catalog, self._targeting)

    def batch(self, arrivals: Arrivals) -> tuple[Batch, int]:
        """The batch, and how many bids were left out for naming an unknown campaign."""
        catalog, events = self.catalog, arrivals.events
        if catalog.are_keywords_exact and (columns := events.columns) is not None:
            batch = self._column_batch(columns, arrivals)
        else:
            batch = self._any_batch(events, arrivals.time)
        unknown = int(np.count_nonzero(batch.campaign == NONE))
        batch = batch.keep_bids(batch.campaign != NONE) if unknown else batch
        if catalog.ads.are_stated or events.any_has("products"):
            batch = self._ad_matcher.bids(batch, events)
        if catalog.has_click_prices:
            batch = self._with_upstreams_chances(batch, events)
        if terms := events.terms:
            batch = self._buyers.on_terms(batch, terms, arrivals.follows)
            batch = _with_requests_draws(batch, terms)
            if catalog.has_day_rates:  # an exchange takes no bid for nothing
                is_bid = (batch.holds[batch.event] > 0) & (catalog.day_rate[batch.campaign] > 0)
                batch = _barred(batch, is_bid, Reason.BLOCKED)
        if len(batch.ad):
            batch = _barred(batch, lacks_size(batch, events, catalog.ads), Reason.NO_FIT)
        if catalog.learns_rates or catalog.has_auctions:
            batch = batch._replace(place=_places(batch, events))
        if events.any_has("floor_cpc"):
            batch = batch._replace(floor_cpc=_floor_micros(_amounts(events, "floor_cpc")))
        if events.any_has("passback"):
            batch = batch._replace(passback=_micros(_amounts(events, "passback")))
        return batch, unknown

    def in_turn(self, batch: Batch, chances: Chances | None = None) -> Batch:
        """With one bid for each group of ads. Without chances, all of them rotate by weight."""
        if not (self.catalog.ads.take_turns and len(batch.ad)):
            return batch
        merit = np.full(len(batch.ad), np.nan)
        optimizes = self.catalog.optimizes[batch.campaign]
        if chances and chances.knows_clicks and optimizes.any():
            merit = np.where(optimizes, chances.ad_effect(batch, explore=True), merit)
        upstream = (optimizes & (batch.use != batch.charge)) * batch.use / batch.charge.clip(1)
        return rotated(batch, self.catalog.ads, self.obstacles(batch), upstream, merit)

    def obstacles(self, batch: Batch) -> Codes:
        """By bid: OPEN, or why it cannot win whatever has been spent."""
        catalog = self.catalog
        bucket, hours = np.zeros(batch.size, np.int64), np.zeros((1, len(catalog.zones)), np.int64)
        if self._scheduled and batch.size:
            buckets, bucket = np.unique(batch.time // BUCKET, return_inverse=True)
            moments = [[local_time(at, zone) for zone in catalog.zones] for at in buckets.tolist()]
            hours = np.array([[at.weekday() * 24 + at.hour for at in row] for row in moments])
        rules = catalog.paused, catalog.flight, catalog.zone, catalog.schedule
        obstacle = np.zeros(len(batch.campaign), np.uint8)
        _obstacles(batch, *rules, self._scheduled, bucket, hours, obstacle)
        if len(batch.ad):
            obstacle[catalog.is_ad_paused[batch.ad]] = Reason.PAUSED
        return obstacle

    def eligible(self, batch: Batch) -> Batch:
        return batch.keep_bids(self.obstacles(batch) == OPEN)

    def for_planning(self, batch: Batch) -> Batch:
        """As a plan has them: events that stand alone, each of which any of its bids may win."""
        batch = self.in_turn(batch)
        if len(floor := batch.bid_floor):
            batch = batch.keep_bids((floor >= 0) & (batch.charge >= floor))
        if batch.slots.any():
            batch = batch.keep_bids(dealt(batch, self.obstacles(batch) == OPEN, self.catalog))
        return batch.without_terms() if len(batch.follows) or len(floor) else batch

    def _with_upstreams_chances(self, batch: Batch, events: Events) -> Batch:
        """A bid for a click uses its price times its chance, if the event gives one.

        That is kept under the price, which is how `engine.billing.rates` knows that it was given.
        """
        if events.any_has("quality"):
            quality = self._named(batch, events.each("quality"), np.arange(len(batch.use)))
            batch = batch._replace(quality=np.nan_to_num(quality, nan=1.0))
        if not events.any_has("ctr"):
            return batch
        bids = np.flatnonzero(self.catalog.per_click[batch.campaign])
        chance = self._named(batch, events.each("ctr"), bids)
        bids, chance, use = bids[chance >= 0], chance[chance >= 0], batch.use.copy()
        use[bids] = np.minimum(np.rint(use[bids] * chance), np.maximum(use[bids] - 1, 0))
        return batch._replace(use=use)

    def _named(self, batch: Batch, tables: Sequence[dict[str, float] | None], bids: Ints) -> Floats:
        """For each of these bids, the entry of its event's table that names its product, or else
        its ad or its campaign; or NaN."""
        ads, found = self.catalog.ads, np.full(len(bids), np.nan)
        ad, campaign = batch.column("ad")[bids], batch.campaign[bids]
        table = np.array([each or {} for each in tables], object)[batch.event[bids]]
        for names in (ads.product_ids[ad], ads.ids[ad], self.catalog.account_ids[campaign]):
            left = np.flatnonzero(np.isnan(found) & names.astype(np.bool_))
            found[left] = list(map(dict.get, table[left], names[left], repeat(np.nan)))
        return found

    def _column_batch(self, columns: Columns, arrivals: Arrivals) -> Batch:
        time, floor = arrivals.time, _floor_micros(columns.floor)
        by_event = time, _draws(columns.id_checksum), floor, np.full(len(time), NONE)
        groups = [(columns.form == form).nonzero()[0] for form in range(len(Form))]
        offered, targeted, others = groups
        batches = []
        if len(offered) or not len(time):
            bids = self._names.find(columns.bidders), columns.micros, columns.micros
            batches.append(_only(Batch(*by_event, columns.bid_starts, *bids), offered))
        if len(targeted):
            starts, campaign, price = self._targeting.match_columns(columns)
            batch = Batch(*by_event, starts, campaign, price, price)
            batches.append(_only(batch, targeted))
        if len(others):
            batches.append(self._any_batch(arrivals.events.take(others.tolist()), time[others]))
        return _interleaved(batches, groups)

    def _any_batch(self, events: Sequence[Event], time: Ints) -> Batch:
        offers = list(map(attrgetter("bids"), events))
        if None not in offers:
            starts, campaign, price = self._offered(offers)
        elif offers.count(None) == len(offers):
            starts, campaign, price = self._targeting.match(list(map(attrgetter("attrs"), events)))
        else:
            return self._mixed_batch(events, time)
        ids = map(str.encode, map(attrgetter("id"), events))
        draw = _draws(np.fromiter(map(crc32, ids), np.int64, len(events)))
        optional = _floors(events), self._predictions(events)
        return Batch(time, draw, *optional, starts, campaign, price, price)

    def _offered(self, offers: list[dict[str, float]]) -> tuple[Ints, Ints, Ints]:
        sizes = np.fromiter(map(len, offers), np.int64, len(offers))
        count = int(sizes.sum())
        indices = map(self.catalog.index.get, chain.from_iterable(offers), repeat(NONE))
        amounts = np.fromiter(chain.from_iterable(map(dict.values, offers)), np.float64, count)
        return starts_of(sizes), np.fromiter(indices, np.int64, count), _micros(amounts)

    def _mixed_batch(self, events: Sequence[Event], time: Ints) -> Batch:
        offered = np.array([event.bids is not None for event in events])
        groups = [np.flatnonzero(offered).tolist(), np.flatnonzero(~offered).tolist()]
        batches = [self._any_batch([events[at] for at in each], time[each]) for each in groups]
        return _interleaved(batches, groups)

    def _predictions(self, events: Sequence[Event]) -> Ints:
        names = list(map(attrgetter("prediction"), events))
        if not any(names):
            return np.full(len(events), NONE)
        return np.array([self.catalog.index.get(name, NONE) for name in names], np.int64)


def _only(batch: Batch, events: Ints) -> Batch:
    return batch if len(events) == batch.size else batch.take(events)


def _interleaved(batches: list[Batch], places: Sequence[Any]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    return concatenate(batches).take(np.argsort(np.concatenate(places)))


def _with_requests_draws(batch: Batch, terms: Sequence[Terms | None]) -> Batch:
    """Equal slots share one draw, so that a bid has one score in all of them and the best go first.

    With a draw for each, a campaign that is being held back would get that many chances.
    """
    checksums = [crc32(each.request.encode()) for each in terms if each and each.slots]
    draw = batch.draw.copy()
    draw[batch.slots > 0] = _draws(np.array(checksums, np.int64))
    return batch._replace(draw=draw)


def _barred(batch: Batch, is_barred: Flags, reason: Reason) -> Batch:
    """A bid that an earlier check has barred keeps that reason."""
    if not is_barred.any():
        return batch
    floor = batch.column("bid_floor")
    is_first = is_barred & ((floor >= 0) | (floor < -reason))
    return batch._replace(bid_floor=np.where(is_first, -reason, floor))


def _places(batch: Batch, events: Events) -> Ints:
    """An imp's place in a pod is not a slot here: its auction decides whether it is shown."""
    place = batch.column("slot") * (batch.column("holds") == 0)
    if names := events.attribute(PLACEMENT):
        hashes = (crc32(each[0].encode(errors="replace")) if each else 0 for each in names)
        place += np.fromiter(hashes, np.int64, len(names)) << SLOT_BITS
    return np.asarray(place)


def _amounts(events: Events, field: str) -> Floats:
    return np.array([each or 0.0 for each in events.each(field)])


def _floors(events: Sequence[Event]) -> Ints:
    floors = list(map(attrgetter("floor"), events))
    if not any(floors):
        return np.zeros(len(events), np.int64)
    return _floor_micros(np.array([floor or 0.0 for floor in floors]))


def _floor_micros(floors: Floats) -> Ints:
    # Up, so that a price never undercuts it; the first rounding removes the float's own error.
    return np.asarray(np.ceil(np.rint(floors * MICROS * 1000) / 1000), np.int64)


def _micros(amounts: Any) -> Ints:
    return np.asarray(amounts * MICROS + HALF, np.int64)


@compiled
def _draws(checksums: Ints) -> Ints:
    draws = np.empty(len(checksums), np.int64)
    for at in range(len(draws)):
        draws[at] = scramble(checksums[at])
    return draws


@compiled_in_place
def _obstacles(
    batch: Batch,
    paused: Flags,
    flight: Ints,
    zone: Ints,
    schedule: Flags,
    scheduled: bool,
    bucket: Ints,
    hours: Ints,
    obstacle: Codes,
) -> None:
    for event in range(len(batch.time)):
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            if paused[campaign]:
                obstacle[bid] = Reason.PAUSED.value
            elif not flight[campaign, 0] <= batch.time[event] < flight[campaign, 1]:
                obstacle[bid] = Reason.OUT_OF_FLIGHT.value
            elif scheduled and not schedule[campaign, hours[bucket[event], zone[campaign]]]:
                obstacle[bid] = Reason.OFF_SCHEDULE.value
            elif floor_of(batch, event, bid) < 0:
                obstacle[bid] = -floor_of(batch, event, bid)
            elif is_below_floor(batch, event, bid):
                obstacle[bid] = Reason.BELOW_FLOOR.value
