"""Rehearse frequency caps and shares of voice on known events, moved to the dates of a plan.

A plan sees traffic in bulk, with no users and in no order. So it lets a campaign with a cap or a
share of voice bid on a random share of its events, which is its *reach*. But the right share
depends on the plan. A campaign that loses most events meets its users less often, so its cap closes
fewer of them. A sponsor that is outranked makes up for it later in the day. Here the events are
served in order, losing to rivals as often as the plan says, to find the reach that goes with it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.dual import Bids, amounts
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.candidates import Candidates
from adalloc.engine.intervals import STEP, grid_at, neighbours_of
from adalloc.model.arrays import NONE, Flags, Floats, Ints, spans
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.causes import TRIFLE
from adalloc.model.counters import IMPRESSIONS
from adalloc.model.periods import DAY, MINUTE, SPANS, bounds_by_zone

NOBODY = 0  # the user of an event that has none, or whose user is not known
MOST_VISITS = 1_000_000  # counted in bids

_LONGEST = 26 * 7 * DAY  # of a flight: the rest of it is taken to be alike
_MOST_BIDS = 4 * MOST_VISITS  # on a plan's dates; beyond these, only some users are rehearsed
_MOST_ROUNDS, _SETTLED = 4, 0.01  # a reach that would move by a smaller share stays as it is
_OUTAGE = 0.1  # of the usual traffic: a known day with less stands for no other
_TIE = 0.03  # the solver splits an event between values that are this close

_Plan = TypeVar("_Plan")


class Visits(NamedTuple):
    """The known events between two times, with the bids that a plan would see."""

    batch: Batch
    weight: Floats  # how many real events each stands for
    user: Ints  # a hash, or NOBODY
    start: int
    end: int


def most_reach(catalog: Catalog) -> Floats:
    """By campaign: the share of its traffic that it asks for."""
    return np.where(catalog.share_of_voice > 0, catalog.share_of_voice, 1.0)


class Rivalry:
    """Who wins whose events in a plan.

    The bids have a column for each campaign, and each takes its `share` of its event. `strength`
    ranks them: it is the logarithm of their value, and more for a higher tier.
    """

    def __init__(self, bids: Bids, share: Floats, strength: Floats, reach: Floats) -> None:
        self._bids, self._share, self.reach = bids, share, reach
        self._event = event = np.repeat(np.arange(len(bids.weight)), np.diff(bids.starts))
        weakest = np.full(len(bids.weight), np.inf)
        np.minimum.at(weakest, event[share > TRIFLE], strength[share > TRIFLE])
        weakest[np.bincount(event, share, len(weakest)) < 1 - TRIFLE] = -np.inf
        # By bid: whether it leaves part of its event to a weaker bid, or to none.
        self.passes: Flags = strength > weakest[event] + _TIE
        # By bid: whether no stronger one wins part of its event.
        strongest = np.full(len(bids.weight), -np.inf)
        np.maximum.at(strongest, event[share > TRIFLE], strength[share > TRIFLE])
        self.leads: Flags = strength > strongest[event] - _TIE

    def winners(self, among: Flags) -> list[dict[int, float]]:
        """By campaign: who else wins the events of these bids, and how many, the most first."""
        met, found = self._met(among, self._share * (self._share > 1e-3)), []
        for first, last in pairwise(met.indptr):
            rival, events = met.indices[first:last], met.data[first:last]
            most = np.argsort(-events, kind="stable")[: np.count_nonzero(events >= 0.5)]
            found.append(dict(zip(rival[most].tolist(), events[most].tolist(), strict=True)))
        return found

    def beaten(self, campaigns: Flags) -> Any:
        """Sparse, by each of these campaigns and rival: of the events that both match, the share
        that the rival keeps from it."""
        ours, reach = campaigns[self._bids.column], self.reach[self._bids.column]
        both = self._met(ours, 1 / np.maximum(reach, 1e-9))
        both.data = 1 / both.data
        return self._met(ours & ~self.passes, self._share).multiply(both)

    def wanted(self) -> Floats:
        """By campaign: of the events that it could win, the share that its limits let it take."""
        won, open_ = (
            amounts(self._bids, each, len(self.reach))[:, IMPRESSIONS]
            for each in (self._share, np.maximum(self._share, self.passes))
        )
        return np.asarray((won + 1e-9) / (open_ + 1e-9))

    def _met(self, among: Flags, amount: Floats) -> Any:
        """Sparse, by campaign and rival: the rival's `amount`, over the events of these bids."""
        bids, shape = self._bids, (len(self._bids.weight), len(self.reach))
        event = self._event
        ours, theirs = (
            sparse.csr_array((each[each > 0], (event[each > 0], bids.column[each > 0])), shape)
            for each in (bids.weight[event] * among, amount)
        )
        met = (ours.T @ theirs).tocsr()
        met.data[met.indices == np.repeat(np.arange(shape[1]), np.diff(met.indptr))] = 0
        met.eliminate_zeros()
        return met


class _Turns(NamedTuple):
    """The bids of the campaigns that are rehearsed, in order of time."""

    event: Ints
    campaign: Ints
    weight: Floats
    day: Ints  # on its campaign's clock
    counter: Ints  # of one user's wins under one campaign's or advertiser's caps; or NONE
    moment: Ints  # its row among the intervals


class _Caps(NamedTuple):
    of_campaign: Ints  # these three are as in `CapTable`
    amount: Ints
    account: Ints
    interval: Ints  # by moment and cap
    around: Ints  # by cap: how much earlier an interval may be, and still count


class Rehearsal:
    """`ceiling` is by campaign: its reach as far as the visits cannot tell, for want of users.

    The methods take the same campaigns, whose pauses, priorities and shares of voice may differ.
    """

    def __init__(
        self, catalog: Catalog, visits: Visits, ceiling: Floats, span: tuple[int, int]
    ) -> None:
        self._ceiling = ceiling
        # The reach that the first plan was made with, and the one that it led to.
        self._first: tuple[Floats, Floats] | None = None
        self._is_rehearsed = (catalog.share_of_voice > 0) | (catalog.capped & (ceiling == 1))
        self._is_rehearsed &= ~catalog.paused & (catalog.flight[:, 1] > span[0])
        flight = np.clip(catalog.flight, *span)
        flight = np.minimum(flight, flight[:, :1] + _LONGEST)
        batch, weight, user = _moved(visits, flight[self._is_rehearsed])
        batch = Candidates(catalog).eligible(batch) if batch.size else batch
        self._bidders = batch.starts, batch.campaign

        event, campaign, time = batch.event, batch.campaign, batch.by_bid(batch.time)
        is_on = (flight[campaign, 0] <= time) & (time < flight[campaign, 1])
        bid = np.flatnonzero(is_on & self._is_rehearsed[campaign])
        event, campaign, time = event[bid], campaign[bid], time[bid]
        self._draws = np.random.default_rng(0).random((3, len(bid)))
        self._value = batch.use[bid] + catalog.penalty[campaign] + self._draws[2]
        self._shares_caps = bool((catalog.caps.account >= len(catalog.ids)).any())
        self._caps, moment = _caps_at(catalog, time)
        day = catalog.ordinal_dates(time, campaign) if len(bid) else time
        counter = _counters(catalog, user[event], campaign)
        self._turns = _Turns(event, campaign, weight[event], day, counter, moment)

    def settled(
        self, catalog: Catalog, solve: Callable[[Floats], _Plan], read: Callable[[_Plan], Rivalry]
    ) -> _Plan:
        """Solve and rehearse in turn, until the plan is made with the reach that it leads to.

        Later plans keep the first one's reach wherever they lead to the same. Otherwise the noise
        of a new draw would pass for a difference between them.
        """
        reach, known = self._first or (self.reach(catalog),) * 2
        plan = solve(reach)
        if not len(self._turns.event):
            return plan
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            found = self.reach(catalog, read(plan))
            moves = (np.abs(found - known) > _SETTLED * known) & ~catalog.paused
            if not (rounds_left and moves.any()):
                break
            reach, known = np.where(moves, found, reach), np.where(moves, found, known)
            plan = solve(reach)
        self._first = self._first or (reach, found)
        return plan

    def reach(self, catalog: Catalog, rivalry: Rivalry | None = None) -> Floats:
        """By campaign: the share that it can win of the events that rivals leave to it.

        With no rivalry, each campaign has the traffic and its advertiser's caps to itself.
        """
        turns, voice = self._turns, catalog.share_of_voice
        order = np.arange(len(turns.event))
        is_left, is_wanted = np.full(len(order), True), np.full(len(order), False)
        if rivalry:
            beaten = rivalry.beaten(self._is_rehearsed).tocsr().sorted_indices()
            rows = beaten.indptr.astype(np.int64), beaten.indices.astype(np.int64), beaten.data
            is_left = self._draws[0] >= _chances_of_losing(turns, *self._bidders, *rows)
            is_wanted = self._draws[1] < (rivalry.wanted() * ~catalog.paused)[turns.campaign]
            if self._shares_caps:  # the strongest has the first call on them
                order = np.lexsort((-self._value, -catalog.priority[turns.campaign], turns.event))
        wins = _serve(turns, order, self._caps, voice, is_left, is_wanted)
        won = np.bincount(turns.campaign, wins, len(voice))
        left = np.bincount(turns.campaign, turns.weight * is_left, len(voice))
        otherwise = rivalry.reach.copy() if rivalry else most_reach(catalog)
        reach: Floats = np.divide(won, left, out=otherwise, where=left > 0)
        return np.minimum(reach, self._ceiling)


def whole_windows(catalog: Catalog, edges: Ints) -> tuple[int, int]:
    """A plan's span, widened so that a few days are not given all of a longer cap."""
    start, end = int(edges[0]), int(edges[-1])
    for window in catalog.caps.windows:
        if window.unit in SPANS:
            start = min(start, int(bounds_by_zone(window.unit, start, [window.zone])[0, 0]))
            end = max(end, int(bounds_by_zone(window.unit, end - 1, [window.zone])[1, 0]))
    rolling = max((each.rolling_minutes for each in catalog.caps.windows), default=0) * MINUTE
    return start, end + rolling


def _moved(visits: Visits, flights: Ints) -> tuple[Batch, Floats, Ints]:
    """A known day's events, weights and users for each day of these flights.

    A user who came just once stands for a new one each time (Good and Turing).
    """
    batch, weight, user, start, end = visits
    day, days = (batch.time - end) // DAY, max(round((end - start) / DAY), 1)
    known, events = np.unique(day[(day >= -days) & (day < 0)], return_counts=True)
    if not (len(known) and len(flights)):
        return batch.between(0, 0), weight[:0], user[:0]
    known = known[events > _OUTAGE * events.mean()]
    running = np.unique((flights - end) // DAY, axis=0)
    wanted = np.unique(np.concatenate([np.arange(first, last + 1) for first, last in running]))

    _, person, times = np.unique(user, return_inverse=True, return_counts=True)
    random = np.random.default_rng(0)
    draw = np.where(user == NOBODY, random.random(len(user)), random.random(len(times))[person])
    kept = np.flatnonzero(draw * len(batch.use) * len(wanted) < _MOST_BIDS * len(known))
    kept = kept[np.argsort(batch.time[kept], kind="stable")]
    source = _stand_ins(wanted, known, has_week=days >= 7)
    first, last = (np.searchsorted(day[kept], each) for each in (source, source + 1))
    event, to = kept[spans(first, last - first)], np.repeat(wanted, last - first)

    person = person[event] + (times[person[event]] == 1) * (to - wanted[0]) * len(times)
    moved = batch.take(event)._replace(time=batch.time[event] + (to - day[event]) * DAY)
    return moved, weight[event], np.where(user[event] == NOBODY, NOBODY, person + 1)


def _stand_ins(wanted: Ints, known: Ints, *, has_week: bool) -> Ints:
    """For each wanted day, the known ones of its weekday in turn; or day 0, which has no events."""
    if not has_week:
        return known[wanted % len(known)]
    alike = [known[(known - weekday) % 7 == 0].tolist() or [0] for weekday in range(7)]
    return np.array([alike[day % 7][day // 7 % len(alike[day % 7])] for day in wanted.tolist()])


def _caps_at(catalog: Catalog, time: Ints) -> tuple[_Caps, Ints]:
    """The caps at these times, and each time's row among their intervals."""
    table, interval = catalog.caps, np.zeros((1, len(catalog.caps.caps)), np.int64)
    moment = np.zeros(len(time), np.int64)
    if table.caps and len(time):
        grid, moment = grid_at(time, table.windows)
        interval = grid.intervals[grid.place][:, table.window]
    around = neighbours_of(interval[0]) * STEP
    return _Caps(table.of_campaign, table.amount, table.account, interval, around), moment


def _counters(catalog: Catalog, user: Ints, campaign: Ints) -> Ints:
    """Campaigns whose advertiser has a cap count their wins together."""
    is_shared = np.isin(catalog.advertiser, catalog.caps.account)
    owner = np.where(is_shared, catalog.advertiser, np.arange(len(is_shared)))[campaign]
    counter = np.unique(user * len(catalog.accounts) + owner, return_inverse=True)[1]
    return np.where(catalog.capped[campaign] & (user != NOBODY), counter, NONE)


@compiled
def _chances_of_losing(
    turns: _Turns, starts: Ints, bidder: Ints, row_starts: Ints, rival: Ints, beaten: Floats
) -> Floats:
    """By bid. The last three are the rows of `Rivalry.beaten`."""
    chance = np.zeros(len(turns.event))
    for bid, event in enumerate(turns.event):
        first, last = row_starts[turns.campaign[bid]], row_starts[turns.campaign[bid] + 1]
        for other in bidder[starts[event] : starts[event + 1]]:
            at = first + np.searchsorted(rival[first:last], other)
            if at < last and rival[at] == other:
                chance[bid] += beaten[at]
    return chance


@compiled
def _serve(
    turns: _Turns, order: Ints, caps: _Caps, voice: Floats, is_left: Flags, is_wanted: Flags
) -> Floats:
    """By bid: the events that it could win. Only a wanted win counts against other campaigns."""
    wins = np.zeros(len(order))
    # The wins on each counter are linked, from the latest back.
    latest, earlier = np.full(len(order), NONE), np.full(len(order), NONE)
    owed, today = np.zeros(len(voice)), np.zeros(len(voice), np.int64)
    for bid in order:
        campaign, weight, counter = turns.campaign[bid], turns.weight[bid], turns.counter[bid]
        if turns.day[bid] != today[campaign]:
            owed[campaign], today[campaign] = 0, turns.day[bid]
        owed[campaign] += voice[campaign] * weight
        due = min(owed[campaign], weight) if voice[campaign] > 0 else weight
        last = NONE
        if counter != NONE:  # a user sees a whole ad or none
            due, last = weight * (due >= weight / 2), latest[counter]
        if due > 0 and is_left[bid] and _has_room(turns, caps, bid, last, earlier, is_wanted):
            wins[bid] = due
            owed[campaign] -= due
            if counter != NONE:
                earlier[bid], latest[counter] = last, bid
    return wins


@compiled_in_place
def _has_room(
    turns: _Turns, caps: _Caps, bid: int, last: int, earlier: Ints, is_wanted: Flags
) -> bool:
    campaign = turns.campaign[bid]
    for cap in caps.of_campaign[campaign]:
        if cap != NONE:
            since = caps.interval[turns.moment[bid], cap] - caps.around[cap]
            room, win = caps.amount[cap], last
            while room and win != NONE and caps.interval[turns.moment[win], cap] >= since:
                is_shared = caps.account[cap] != campaign and is_wanted[win]
                room -= turns.campaign[win] == campaign or is_shared
                win = earlier[win]
            if not room:
                return False
    return True
