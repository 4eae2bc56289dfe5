"""The offline optimum where campaigns are billed on notices.

Hindsight knows the traffic, and how often each campaign's ads are shown and clicked over the whole
log, but not which ones: nobody could serve just the ads that will be clicked. So this is the most
that an allocator could *expect* to bill, and a lucky one may bill a little more.
"""

import pickle
from collections.abc import Sequence
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from adalloc.core.chunk import Chunk
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.event import EventOutcome
from adalloc.model.money import MAX_LIMIT
from adalloc.replay.notices import notice_for
from adalloc.replay.optimum import Hindsight
from adalloc.solver.dual import Solution


class LogOptimum:
    """Hindsight over a log's chunks, however its campaigns are billed."""

    def __init__(self, candidates: Candidates, spool: IO[bytes], notice_lifetime: int) -> None:
        self._candidates, catalog = candidates, candidates.catalog
        self._hindsight = (
            ExpectedHindsight(catalog, spool, notice_lifetime)
            if catalog.holds.any()
            else Hindsight(catalog, spool)
        )
        self.solve = self._hindsight.solve

    def add(self, chunk: Chunk) -> None:
        batch = self._candidates.eligible(chunk.batch.take(chunk.timely))
        if isinstance(self._hindsight, Hindsight):
            self._hindsight.add(batch)
        else:
            outcomes = chunk.arrivals.events.each("outcome")
            self._hindsight.add(batch, [outcomes[at] for at in chunk.timely.tolist()])


class ExpectedHindsight:
    """The rates are known only at the log's end, so its bids wait in `spool`, a private file."""

    def __init__(self, catalog: Catalog, spool: IO[bytes], notice_lifetime: int) -> None:
        self._catalog, self._spool, self._lifetime = catalog, spool, notice_lifetime
        self._batches, count = 0, len(catalog.ids)
        # By campaign, over all its eligible bids.
        self._bids, self._shown, self._clicked = np.zeros((3, count))
        self._top_price = np.zeros(count, np.int64)
        # By `_kind`: what the bids would have billed, and what they used before any rate.
        self._billed, self._use = np.zeros((2, 2 * count))

    def add(self, batch: Batch, outcomes: Sequence[EventOutcome | None]) -> None:
        """Eligible bids, and each event's outcome."""
        pickle.dump(batch, self._spool, pickle.HIGHEST_PROTOCOL)
        self._batches += 1
        catalog, event = self._catalog, batch.event
        held = np.flatnonzero(catalog.holds[batch.campaign])
        campaign, price, kind = batch.campaign[held], batch.charge[held], _kind(batch)[held]
        pairs = zip(event[held].tolist(), campaign.tolist(), strict=True)
        notices = [notice_for(outcomes[e], catalog.ids[c], self._lifetime) for e, c in pairs]
        shown = np.array([each is not None for each in notices], np.bool_)
        clicked = np.array([each == "click" for each in notices], np.bool_)
        for counts, added in ((self._bids, 1), (self._shown, shown), (self._clicked, clicked)):
            np.add.at(counts, campaign, added)
        np.maximum.at(self._top_price, campaign, price)
        np.add.at(self._billed, kind, price * np.where(catalog.per_click[campaign], clicked, shown))
        np.add.at(self._use, kind, batch.use[held])

    def solve(self) -> Solution:
        true, rate = self._catalog, _share(self._billed, self._use)
        show, click = _share(self._shown, self._bids), _share(self._clicked, self._bids)
        campaigns = list(true.campaigns)
        for at in np.flatnonzero(true.holds).tolist():
            campaigns[at] = self._in_wins(at, float(show[at]), float(click[at]))
        self._spool.seek(0)
        with TemporaryFile() as spool:
            hindsight = Hindsight(Catalog(campaigns), spool)
            for _ in range(self._batches):
                batch: Batch = pickle.load(self._spool)
                hindsight.add(
                    batch._replace(use=np.rint(batch.use * rate[_kind(batch)]).astype(int))
                )
            return hindsight.solve()

    def _in_wins(self, at: int, show: float, click: float) -> Campaign:
        """Upstream's chances tell likely clicks from others, so a click limit then bounds money."""
        campaign, has_chances = self._catalog.campaigns[at], self._use[2 * at + 1] > 0
        fields: dict[str, int | None] = {}
        for period in ("daily", "total"):
            wins = [_wins_for(getattr(campaign, f"{period}_impressions"), show)]
            money = [getattr(campaign, f"{period}_budget_micros")]
            if (clicks := getattr(campaign, f"{period}_clicks")) is not None:
                wins.append(None if has_chances else _wins_for(clicks, click))
                if self._catalog.per_click[at]:
                    money.append(min(clicks * int(self._top_price[at]), MAX_LIMIT))
            for name, limits in (
                (f"{period}_impressions", wins),
                (f"{period}_budget_micros", money),
            ):
                fields[name] = min((each for each in limits if each is not None), default=None)
        if campaign.penalty_cpm_micros:
            fields["penalty_cpm_micros"] = round(campaign.penalty_cpm_micros * show)
        return campaign.model_copy(update=fields)


def _kind(batch: Batch) -> Ints:
    """Two for each campaign: its bids without upstream's chance of a click, and those with."""
    return np.asarray(2 * batch.campaign + (batch.use != batch.charge))


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.ones(len(part)), where=whole > 0))


def _wins_for(limit: int | None, rate: float) -> int | None:
    return None if limit is None or not rate else min(round(limit / rate), MAX_LIMIT)
