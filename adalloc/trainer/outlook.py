"""What a question about future dates is answered from: the book, the traffic and the spend."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adalloc.engine.billing.expected import Expected
from adalloc.errors import InputError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.expected import read_expected
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.plans import read_plan
from adalloc.model.arrays import Floats
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, local_date
from adalloc.model.progress import Progress
from adalloc.trainer.drafts import DraftCandidates
from adalloc.trainer.forecasting.error import remembered
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.forecasting.week import TypicalWeek
from adalloc.trainer.reach import reach_of, tables_to_train
from adalloc.trainer.rehearsal import MOST_VISITS, NOBODY, Visits
from adalloc.trainer.stored import StoredSample


class NoTrafficError(InputError):
    """The deployment has sampled nothing to forecast from."""


@dataclass(frozen=True)
class Outlook:
    catalog: Catalog  # with the drafts
    history: History  # of bids at what they are expected to bill
    now: int  # when the history ends
    ledger: Ledger | None  # None for a log, which does not tell what has been delivered
    reach: Floats  # by campaign: what serving has shown its frequency cap to leave; 1 for a log
    visits: Visits
    expected: Expected | None
    earlier_error: float = 0.0  # of the forecast, on days that have left the history

    @cached_property
    def forecast(self) -> Forecast:
        """The last day counts towards the typical week, though it may not be over."""
        campaigns, zone = len(self.catalog.ids), self.catalog.main_zone
        week = TypicalWeek(self.history, campaigns, self.now // BUCKET, zone, self.earlier_error)
        return Forecast(self.history, week, self.now)


def outlook_of_deployment(
    store: Store,
    loaded: Catalog,
    campaigns: Sequence[Campaign],
    drafts: Collection[str],
    calendar: Calendar = NO_OCCASIONS,
) -> Outlook:
    """It only reads. Accounts that are not `loaded` get empty rows after the ledger's last."""
    rows = dict(loaded.rows)
    new = [name for name in Catalog(campaigns).accounts if name not in rows]
    rows |= {name: row for row, name in enumerate(new, loaded.ledger_rows)}
    catalog = Catalog(campaigns, rows, prepaid_limits=loaded.prepaid_limits)
    snapshot = read_snapshot(store)
    progress = Progress(snapshot.positions)
    sample = StoredSample(store, DraftCandidates(catalog, drafts))
    sample.refresh(progress)
    if (sampled_to := History(sample).end) is None:
        raise NoTrafficError(
            f"Redis at {store.address} holds no sampled traffic: give a log with --events, serve "
            "some, or run `adalloc train --history LOG`"
        )
    now = sampled_to if progress.now is None else progress.now
    ledger, expected = read_expected(store, catalog, now, tables_to_train(catalog, now))
    ledger = expected.ledger(ledger) if expected else ledger
    history = History(sample, expected, calendar)
    zone = catalog.main_zone
    error = remembered(read_plan(store, snapshot.plan_version), local_date(now, zone), zone)
    # The sample has no users, so only shares of voice can be rehearsed.
    seen = history.seen(history.buckets, MOST_VISITS if catalog.share_of_voice.any() else 0)
    users, start = np.full(seen.batch.size, NOBODY), history.first_bucket * BUCKET
    visits, reach = Visits(*seen, users, start, sampled_to), reach_of(catalog, ledger, now)
    return Outlook(catalog, history, now, ledger, reach, visits, expected, error)
