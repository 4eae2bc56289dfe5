"""An outlook from a log, sampled as a deployment would have sampled it."""

from collections.abc import Collection, Iterable

import numpy as np

from adalloc.engine.billing.expected import Expected
from adalloc.engine.billing.history import OutcomeCounts
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.terms import declined
from adalloc.errors import InputError
from adalloc.model.arrivals import Arrivals
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.sample import MemorySample
from adalloc.replay.training import ReplayTrainer
from adalloc.replay.visits import VisitLog
from adalloc.trainer.drafts import DraftCandidates
from adalloc.trainer.forecasting.history import History
from adalloc.trainer.outlook import Outlook


def outlook_of_log(
    catalog: Catalog,
    log: Iterable[Arrivals],
    drafts: Collection[str],
    calendar: Calendar = NO_OCCASIONS,
) -> Outlook:
    candidates, recent = DraftCandidates(catalog, drafts), RecentIds()
    sample, outcomes = MemorySample(DEFAULT_SAMPLE_SIZE), OutcomeCounts(catalog)
    visits = VisitLog(catalog)
    for arrivals in map(recent.fresh, log):
        recent.remember(arrivals.ids)
        batch, _ = candidates.batch(arrivals)
        outcomes.add(arrivals, batch, for_sale := np.flatnonzero(declined(arrivals) == 0))
        sample.add(batch := candidates.for_planning(batch), for_sale)
        visits.add(arrivals, batch, for_sale)
    if (now := History(sample).end) is None:
        raise InputError("the log has no valid events, so there is no traffic to forecast from")
    expected = None
    if catalog.holds.any():
        rates = ReplayTrainer(sample, lessons=outcomes.lessons).learn(catalog, Ledger(), now, [])
        expected = Expected(catalog, Ledger(), now, outcomes.history(), rates)
    history, reach = History(sample, expected, calendar), np.ones(len(catalog.ids))
    known = history.first_bucket * BUCKET, now
    return Outlook(catalog, history, now, None, reach, visits.between(*known), expected)
