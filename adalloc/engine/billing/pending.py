"""The bids of a batch in which a win may be *pending*: it holds money until a notice bills it.

A campaign of whose wins few are shown could never fill its limits if each open hold took its whole
price. So a hold counts at its `Rates.hold_weight`, here and in the commit. What is *billed* is held
to the limits exactly, whatever the weights.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adalloc.allocators.award import ROUNDING
from adalloc.compiled import compiled_in_place
from adalloc.engine.bidders import BidderAccounts, DateRun
from adalloc.engine.billing.expected import Expected, open_holds, uncounted
from adalloc.engine.billing.holds import would_hold
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE
from adalloc.model.counters import HELD, IMPRESSIONS, LIMITS, MONEY
from adalloc.model.decision import Reason
from adalloc.model.ledger import BILLING, Ledger, Postings, billing_table
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import DAY_WINDOW

_UNIT = np.array([each.unit for each in LIMITS])
_IS_DAILY = np.array([each.window == DAY_WINDOW for each in LIMITS])


class Held(NamedTuple):
    """For an outcome in which some wins may be held. The arrays are by event."""

    is_held: Flags
    price_micros: Ints  # of a billed impression or click
    micros: Ints  # that is held
    overbooked: Postings  # by table of what is billed: how far open holds may pass each limit
    is_probe: Flags  # its campaign's notices have stopped, so it says nothing of a rate


class PendingBids:
    """The allocator paces `bids` by estimates. `obstacle` and `wins_left` keep the true limits."""

    def __init__(
        self,
        expected: Expected,
        batch: Batch,
        ledger: Ledger,
        bidders: BidderAccounts,
        times: Sequence[int],
        reserve_click_micros: int,
    ) -> None:
        """`times` has one on each run of dates that the batch may be charged on."""
        self._expected, self._ledger, self._bidders = expected, ledger, bidders
        catalog, latest = bidders.catalog, expected.latest
        self._whole = bids = expected.rates.expected(catalog, batch, True, reserve_click_micros)
        self._holds = holds = would_hold(catalog, batch)
        self._weights = weights = expected.hold_weights(ledger, bidders.accounts)
        bidder = bidders.place[batch.campaign]
        bills_at_once = np.zeros(len(weights), np.bool_)
        bills_at_once[bidder[~holds]] = True
        open_wins = open_holds(ledger.rows_of(BILLING, bidders.rows))[:, IMPRESSIONS]
        micros_left, wins_left = self._room(times, open_wins, bills_at_once)

        # A click holds only a part of its price, but the whole of it should be left to bill.
        # So should that of an impression whose hold does not count in full.
        needs_price = holds & (catalog.per_click[batch.campaign] | (weights[bidder] < 1))
        is_spent = needs_price & (bids.price > micros_left[bidder])
        self.obstacle = is_spent * np.uint8(Reason.LIMIT_REACHED)  # by bid

        self.is_probing = np.zeros(len(bidder), np.bool_)  # by bid: its notices have stopped
        if expected.has_silent:
            probes, wins = latest.most_open[batch.campaign] - open_wins[bidder], wins_left[bidder]
            self.obstacle[holds & (probes <= 0) & (wins > 0)] = Reason.NO_NOTICES
            # Silence is no reason to stop what is billed at the decision.
            self.is_probing = (
                latest.is_silent[batch.campaign] & (probes < wins) & ~bills_at_once[bidder]
            )
            wins_left[bidder[self.is_probing]] = probes[self.is_probing]
        self.wins_left = wins_left  # by bidder
        self.bids = (
            self._weighed(np.where(holds, weights[bidder], 1)) if expected.overbooks else bids
        )

    def used(self, time: int) -> Ints:
        """The bidders' counters, with what their open holds are expected to bill."""
        return self._expected.used(self._ledger, time, self._bidders.accounts, self._weights)

    def post(
        self,
        postings: Postings,
        runs: Sequence[DateRun],
        *,
        winner: Ints,
        campaign: Ints,
        counted_micros: Ints,
        share: Floats,
    ) -> tuple[Held, Ints]:
        """Post the wins, given what the allocator counted for each and the share that it pays.

        It also returns what each is expected to bill.
        """
        is_held = np.append(self._holds, False)[winner]
        held_bids, share = winner[is_held], share[is_held]

        def paid(by_bid: Ints) -> Ints:
            return np.asarray(np.ceil(by_bid[held_bids] * share - ROUNDING), np.int64)

        price, use, micros = counted_micros.copy(), counted_micros.copy(), counted_micros.copy()
        price[is_held], use[is_held] = paid(self._whole.price), paid(self._whole.use)
        overbooked = Postings(postings.rows)
        if self._expected.overbooks:
            micros[is_held] += paid(self._whole.charge) - paid(self.bids.charge)
            self._bidders.post_wins(
                overbooked, runs, campaign=campaign, micros=micros - counted_micros
            )
        self._bidders.post_wins(postings, runs, campaign=campaign, micros=micros, is_held=is_held)
        held = Held(
            is_held=is_held,
            price_micros=price,
            micros=micros * is_held,
            overbooked=self._with_open_holds(overbooked, postings),
            is_probe=is_held & self._expected.latest.is_silent[campaign],
        )
        return held, use

    def _room(
        self, times: Sequence[int], open_wins: Ints, bills_at_once: Flags
    ) -> tuple[Ints, Ints]:
        """By bidder: the money that is not yet billed, and the wins that its other limits allow."""
        bidders, ledger, catalog = self._bidders, self._ledger, self._bidders.catalog
        accounts = bidders.accounts
        micros, wins = np.full((2, len(accounts)), NO_LIMIT)
        for time in times:
            left = catalog.booked[accounts] - ledger.billed(catalog, time, accounts)
            today = ledger.by_account(
                catalog, list(map(billing_table, catalog.dates(time))), accounts
            )
            holds = (
                open_holds(today)[:, IMPRESSIONS].copy(),
                open_wins.copy(),
                self._weights,
                bills_at_once,
            )
            by_account = catalog.advertiser, bidders.place, self._expected.per_win
            _tighten(accounts, left, *holds, *by_account, micros, wins)
        return micros, wins

    def _weighed(self, weight: Floats) -> Batch:
        """With each bid's charge at its weight. A floor is met by the whole hold, so it is met
        here."""
        bids = self._whole
        event, charge = bids.event, bids.charge - uncounted(bids.charge, weight)
        has_own = len(bids.bid_floor) > 0
        floor = bids.bid_floor if has_own else bids.floor[event]
        is_below = bids.charge < floor
        self.obstacle[is_below] = Reason.BELOW_FLOOR
        is_cut = (charge < floor) & ~is_below
        lowered = (bids.bid_floor if has_own else bids.floor).copy()
        lowered[is_cut if has_own else event[is_cut]] = 0
        floors: dict[str, Any] = {"bid_floor" if has_own else "floor": lowered}
        return bids._replace(charge=charge, **floors)

    def _with_open_holds(self, spared: Postings, postings: Postings) -> Postings:
        """Add what was left uncounted of the open holds to what was spared the new ones.

        The commit must allow at least as much, or it would refuse the same decisions again and
        again.
        """
        overbooked, weights = spared.with_spans(self._bidders.catalog.spans), self._weights
        for name, table in overbooked.tables.items():
            still_open = open_holds(self._ledger.rows_of(name.holds, spared.rows))
            wins = (still_open + postings.table(name.holds)[:, HELD])[:, IMPRESSIONS]
            overbooked.tables[name] = table = table.copy()
            table[:, MONEY] += uncounted(still_open[:, MONEY], weights)
            table[:, IMPRESSIONS] = np.ceil(wins * (1 - weights))
        return overbooked


@compiled_in_place
def _tighten(
    accounts: Ints,
    left: Ints,
    open_today: Ints,
    open_ever: Ints,
    weights: Floats,
    bills_at_once: Flags,
    advertiser: Ints,
    place: Ints,
    per_win: Floats,
    micros: Ints,
    wins: Ints,
) -> None:
    """Lower each campaign's `micros` and `wins` to what is `left` under each of `LIMITS`."""
    for at, account in enumerate(accounts):
        for limit in range(len(_UNIT) if account < len(advertiser) else 0):
            unit, still_open = _UNIT[limit], open_today[at] if _IS_DAILY[limit] else open_ever[at]
            if unit == MONEY:
                micros[at] = min(micros[at], left[at, limit])
                if advertiser[account] != NONE:
                    micros[at] = min(micros[at], left[place[advertiser[account]], limit])
                continue
            if unit == IMPRESSIONS:
                # A win that is billed at once takes a whole impression, and any may be such a win.
                weight_of_new = 1.0 if bills_at_once[at] else weights[at]
                room = (left[at, limit] - still_open * weights[at]) / weight_of_new
            else:
                room = np.ceil(left[at, limit] / per_win[account, unit]) - still_open
            wins[at] = int(min(wins[at], room))
