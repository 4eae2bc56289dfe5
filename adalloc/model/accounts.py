"""An account is something that is charged: each campaign in the order listed, then each
advertiser."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np

from adalloc.errors import InputError
from adalloc.model.advertiser import Advertiser
from adalloc.model.arrays import NONE, Array, Ints, numbered, starts_of
from adalloc.model.campaign import Campaign


class Accounts:
    """Their names, their rows in the ledger and their time zones. Few edits change any of this."""

    def __init__(
        self,
        campaigns: Sequence[Campaign],
        advertisers: Sequence[Advertiser],
        rows: Mapping[str, int] | None,
    ) -> None:
        # By campaign.
        self.ids = [each.id for each in campaigns]
        self.index = dict(zip(self.ids, count()))
        if len(self.index) < len(self.ids):
            raise InputError(f"campaign {Counter(self.ids).most_common(1)[0][0]!r} is listed twice")
        names = [each.advertiser for each in campaigns]
        shared = {each.id: len(campaigns) + at for at, each in enumerate(advertisers)}
        self.advertiser = _ints([shared.get(name or "", NONE) for name in names])
        # A number that it shares only with its advertiser's other campaigns.
        self.owner = numbered([name or at for at, name in enumerate(names)])[1]

        # By account.
        self.accounts = list(map(campaign_account, self.ids))
        self.accounts += map(advertiser_account, shared)
        self.account_ids: Array = np.array([*self.ids, *shared, None], object)  # None is for NONE
        self.rows: Mapping[str, int] = rows or dict(zip(self.accounts, count()))
        self.row = _ints([self.rows[name] for name in self.accounts])
        zones = [each.timezone for each in campaigns] + [each.timezone for each in advertisers]
        self.zones = sorted(set(zones))
        self.zone = _ints(list(map(self.zones.index, zones)))
        # Starts, then campaigns: account a's are campaigns[starts[a]:starts[a + 1]].
        members = np.flatnonzero(self.advertiser != NONE)
        starts = starts_of(np.bincount(self.advertiser[members], minlength=len(self.accounts)))
        self.members = starts, members[self.advertiser[members].argsort(kind="stable")]

        # By row of the ledger: its account, or NONE if that is no longer listed.
        self.ledger_rows = max(self.rows.values(), default=-1) + 1
        self.account_of_row = np.full(self.ledger_rows, NONE)
        self.account_of_row[self.row] = np.arange(len(self.row))
        unlisted = self.rows.keys() - self.accounts if len(self.rows) > len(self.row) else ()
        prefix = advertiser_account("")
        self.unlisted_advertisers = [self.rows[n] for n in unlisted if n.startswith(prefix)]


def campaign_account(campaign_id: str) -> str:
    return f"campaign:{campaign_id}"


def advertiser_account(advertiser_id: str) -> str:
    return f"advertiser:{advertiser_id}"


def _ints(values: Sequence[int]) -> Ints:
    return np.array(values, np.int64)
