"""Write an outcome as decision records."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Array, Ints, distinct
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.decision import Decision, Reason
from adalloc.model.periods import BUCKET, local_dates
from adalloc.model.progress import SourceName
from adalloc.model.structs import from_columns

_REASONS = np.array([None if each is Reason.SERVED else each.label for each in Reason], object)
encode_lines = msgspec.json.Encoder().encode_lines


class EventOrigin(NamedTuple):
    """Where in one source some events came from."""

    source: SourceName
    epoch: int
    # By event.
    time: Ints
    offset: Ints
    item: Ints


class DecisionEncoder:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        # Each has one more entry at the end, for NONE.
        self._names = np.append(catalog.account_ids[: len(catalog.ids)], [None])
        self._advertiser_account = np.append(catalog.advertiser, NONE)
        self._advertisers = catalog.account_ids[self._advertiser_account]
        billed_on = np.array(["impression", "click", None], object)
        self._billing = billed_on[np.append(catalog.per_click, NONE)]
        self._zone = np.append(catalog.zone, NONE)

    def lines(self, ids: list[str], outcome: Outcome, origin: EventOrigin | None = None) -> bytes:
        """One line of JSON for each id."""
        return encode_lines(self.decisions(ids, outcome, origin))

    def decisions(
        self,
        ids: list[str],
        outcome: Outcome,
        origin: EventOrigin | None = None,
        among: Ints | None = None,
        tokens: list[str | None] | None = None,
    ) -> Iterator[Decision]:
        """One for each id. `among` gives their places, if they are not the whole."""
        events = slice(None) if among is None else among
        winner, reason = outcome.campaign[events], outcome.reason[events]
        columns: dict[str, Iterable[Any]] = {
            "campaign": self._names[winner].tolist(),
            "price_micros": outcome.price[events].tolist(),
            "reason": _REASONS[reason].tolist(),
        }
        if origin is not None:
            columns |= self._for_the_ledger(origin, winner)
        if tokens:
            billed_on = zip(tokens, self._billing[winner], strict=True)
            columns |= {"token": tokens, "billing": [token and on for token, on in billed_on]}
        if (ads := self._catalog.ads).are_stated:
            ad = outcome.ad[events]
            columns |= {"ad": ads.ids[ad].tolist(), "product": ads.product_ids[ad].tolist()}
        decisions = from_columns(Decision, id=ids, **columns)
        if outcome.tests and origin is not None:
            places = np.arange(len(outcome.reason))[events].tolist()
            return map(self._with_test, decisions, map(outcome.tests.get, places))
        return decisions

    def _for_the_ledger(self, origin: EventOrigin, winner: Ints) -> dict[str, Iterable[Any]]:
        """Return the columns from which the ledger can be rebuilt."""
        columns: dict[str, Iterable[Any]] = {
            "ts": origin.time.tolist(),
            "source" if isinstance(origin.source, str) else "partition": repeat(origin.source),
            "offset": origin.offset.tolist(),
            "epoch": repeat(origin.epoch),
            "day": self._dates(origin.time, winner),
        }
        if self._catalog.advertisers:
            columns["advertiser"] = self._advertisers[winner].tolist()
            columns["advertiser_day"] = self._dates(origin.time, self._advertiser_account[winner])
        if np.count_nonzero(origin.item):
            columns["item"] = origin.item.tolist()
        return columns

    def _with_test(self, decision: Decision, test: tuple[int, int] | None) -> Decision:
        if test is not None:
            (ad, decision.test_price_micros), ads = test, self._catalog.ads
            decision.test_campaign, decision.test_ad = self._names[ads.campaign[ad]], ads.ids[ad]
        return decision

    def _dates(self, time: Ints, account: Ints) -> list[str | None]:
        buckets, bucket = distinct(time // BUCKET)
        table = _date_texts(tuple(buckets), *self._catalog.zones)
        return table[bucket, self._zone[account]].tolist()  # type: ignore[no-any-return]


@lru_cache(maxsize=16)
def _date_texts(buckets: tuple[int, ...], *zones: str) -> Array:
    """By bucket and zone. One more column, for NONE, has None."""
    rows = [[*map(str, local_dates(at, *zones)), None] for at in buckets]
    return np.array(rows, object).reshape(len(buckets), len(zones) + 1)
