"""What each campaign's notices have said lately, and whether they have stopped.

The ledger's counters only rise. About once a minute, expiry *folds* what they have gained into the
`EVIDENCE` table, where old evidence fades, and notes where they stood. It folds a campaign only if
a notice has come. So the holds beyond the noted count were all decided after the last notice, and
those of them that have expired are the campaign's *unheard run*. That many holds expire together
says nothing: the run starts only with a decision later than every one that was heard of.

Shows and clicks each have their own evidence, since either kind of notice can stop alone.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import IMPRESSIONS, Billing, Heard
from adalloc.model.ledger import BILLING, EVIDENCE, HEARD, TOTAL, Ledger, LedgerTable, Postings
from adalloc.model.periods import MINUTE

TABLES = TOTAL, BILLING, HEARD, EVIDENCE
WINS, SHOWN, CLICKS, CANCELS = range(4)  # the rows of a set of counts

FIRST_CLICK_RATE = 0.02  # hopeful, so that a new ad is tried
LOWEST_RATE = 0.001  # that is waited for, if nothing else is known

# By kind of notice: the most shown ads or clicks that some evidence may count as.
_HISTORY_WEIGHT = {SHOWN: 300, CLICKS: 30}
_LASTING_WEIGHT = {SHOWN: 1000, CLICKS: 200}  # what is beyond this fades
_WEIGHT_AFTER_SILENCE = {SHOWN: 2, CLICKS: 5}
_HALF_LIFE_MINUTES = 240

# A run is a silence once it is this long, and chance would give it about once in a million.
_SHORTEST_SILENCE, _SURPRISE = 50, 14

# A row of the table has these for shows, and then for clicks.
_NOTED, _KEPT, _PRIOR_LOST, _MINUTE = slice(0, 4), slice(4, 8), 8, 9
_ONE = 10_000  # what is kept fades, so it is stored in fractions

RateHistory = Mapping[str, tuple[int, int, int]]
"""By campaign, from a log's outcomes: the wins that it could have had, those shown, and clicked."""


class Evidence(NamedTuple):
    """For one kind of notice. By campaign."""

    counts: Floats  # with the first guess and any history, and without a silence
    own: Floats  # the same, from the campaign's notices alone
    unheard: Floats  # the length of its run, if that is among `counts`
    quiet_minutes: Ints  # since its last notice, or else its first hold's expiry
    is_silent: Flags
    folded: Ints  # its columns of the table, as a fold would leave them


class EvidenceReader:
    """Turns the ledger's counters into evidence, for one catalog."""

    def __init__(self, catalog: Catalog, history: RateHistory) -> None:
        self.catalog, self._row = catalog, catalog.row[: len(catalog.ids)]
        past = np.zeros((4, len(catalog.ids)))
        for name in history.keys() & catalog.index.keys():
            past[:CANCELS, catalog.index[name]] = history[name]
        # The first guess counts as one ad that was shown, or as one click.
        guess = np.array([each.ctr or FIRST_CLICK_RATE for each in catalog.campaigns])
        one, none = np.ones(len(guess)), np.zeros(len(guess))
        guesses = {SHOWN: [one, one, none, none], CLICKS: [1 / guess, 1 / guess, one, none]}
        self._prior = {
            kind: (counts := past + guessed) * np.minimum(1, _HISTORY_WEIGHT[kind] / counts[kind])
            for kind, guessed in guesses.items()
        }

    def read(self, ledger: Ledger, time: int) -> tuple[Evidence, Evidence, Flags]:
        """The evidence of shows and of clicks, and which campaigns report more than their clicks.

        The ledger must have `TABLES`.
        """
        catalog = self.catalog
        billed, billing, heard, stored = (self._by_campaign(ledger, name) for name in TABLES)
        impressions = billed[IMPRESSIONS] + billing[Billing.UNBILLED_IMPRESSIONS]
        # A campaign that is billed at the decision has impressions that were never held.
        shown = np.where(catalog.holds, impressions, heard[Heard.SHOWN])
        clicks = billing[Billing.CLICKS] + billing[Billing.UNBILLED_CLICKS]
        totals = np.array([billing[Billing.HELD_WINS], shown, clicks, heard[Heard.CANCELS]])
        of_shows, of_clicks = np.split(stored, 2)

        # Before the first fold, a hold that ended unheard of was ended by an earlier release, which
        # did not count the ads shown for such a campaign. So its counts until then are passed over.
        is_inherited = billing[Billing.RELEASED_WINS] > heard[Heard.SHOWN] + heard[Heard.CANCELS]
        is_inherited &= (of_shows[_MINUTE] == 0) & ~catalog.holds

        def run_since(noted: Ints) -> Ints:
            new = totals - noted
            ended_by_notices = np.where(catalog.per_click, new[CLICKS], new[SHOWN]) + new[CANCELS]
            expired: Ints = billing[Billing.RELEASED_WINS] - noted[WINS] - ended_by_notices
            return np.maximum(expired, 0)

        is_heard = (totals != of_shows[_NOTED])[[SHOWN, CANCELS]].any(axis=0)
        run = run_since(of_shows[_NOTED])
        shows = self._evidence(SHOWN, of_shows, totals, is_inherited, is_heard, run, WINS, time)

        # A click counts as its impression, so clicks alone would make every shown ad seem clicked.
        reports_shows = shows.own[SHOWN] >= 2 * shows.own[CLICKS]
        reports_shows &= heard[Heard.IMPRESSION_NOTICES] > 0
        noted = of_clicks[_NOTED]
        run = run_since(noted) * catalog.per_click
        run = np.where(reports_shows, np.minimum(run, shown - noted[SHOWN]), run)
        is_heard, tries = clicks != noted[CLICKS], np.where(reports_shows, SHOWN, WINS)
        clicked = self._evidence(
            CLICKS, of_clicks, totals, is_inherited, is_heard, run, tries, time
        )
        return shows, clicked, reports_shows

    def fold(self, ledger: Ledger, time: int, postings: Postings) -> None:
        """Post the change to the `EVIDENCE` table. Only one process may fold what it has read."""
        shows, clicks, _ = self.read(ledger, time)
        folded = np.concatenate([shows.folded, clicks.folded])
        change = (folded - self._by_campaign(ledger, EVIDENCE)).T
        has_changed = change.any(axis=1)
        postings.add_at(EVIDENCE, self._row[has_changed], slice(None), change[has_changed])

    def _evidence(
        self,
        kind: int,
        stored: Ints,
        totals: Ints,
        is_inherited: Flags,
        is_heard: Flags,
        run: Ints,
        tries: Ints | int,
        time: int,
    ) -> Evidence:
        """`tries` is the row of the counts in which the run is measured."""
        kept, prior_share = stored[_KEPT] / _ONE, 1 - stored[_PRIOR_LOST] / _ONE
        before = kept + prior_share * self._prior[kind]
        hits, tried = before[kind], np.choose(tries, before)

        # A campaign that has just gone over to notices has impressions that were never held.
        is_first, gained = stored[_MINUTE] == 0, np.maximum(totals - stored[_NOTED], 0)
        is_unknown = is_inherited | (gained[SHOWN] > totals[WINS])

        # Surprise is minus the log of the run's chance. The first term allows for how little may be
        # known of the rate. The second ends the wait for a campaign of which nothing is known.
        surprise = np.maximum(
            hits * np.log1p(run / tried), run * np.minimum(hits / tried, LOWEST_RATE)
        )
        was_silent = (run >= _SHORTEST_SILENCE) & (surprise >= _SURPRISE) & ~is_first

        # A silence says nothing of the rate. It may have come of a change in the rate, though, so
        # learning starts afresh after it, from the old rate.
        minutes = np.maximum(time // MINUTE - stored[_MINUTE], 0)
        fade = np.maximum(0.5 ** (minutes / _HALF_LIFE_MINUTES), _LASTING_WEIGHT[kind] / hits)
        fade = np.minimum(np.where(was_silent, _WEIGHT_AFTER_SILENCE[kind] / hits, fade), 1)
        fade = np.where(is_heard, fade, 1)
        own, prior_share = kept * fade + gained * ~(was_silent | is_unknown), prior_share * fade
        own[SHOWN] = np.minimum(own[SHOWN], own[WINS])

        has_held = totals[WINS] > 0
        lost, minute = np.rint((1 - prior_share) * _ONE), np.full(len(run), time // MINUTE)
        after = np.vstack([totals, np.rint(own * _ONE), lost, minute]).astype(np.int64)
        folded = np.where(has_held & (is_heard | is_unknown), after, stored)
        folded[_MINUTE, has_held & is_first] = time // MINUTE
        return Evidence(
            counts=own + prior_share * self._prior[kind],
            own=own,
            unheard=run * ~(is_heard | was_silent),
            quiet_minutes=minutes * ~(is_heard | is_first),
            is_silent=was_silent & ~is_heard,
            folded=folded,
        )

    def _by_campaign(self, ledger: Ledger, table: LedgerTable) -> Ints:
        """A row for each of the table's columns."""
        return ledger.rows_of(table, self._row).T
