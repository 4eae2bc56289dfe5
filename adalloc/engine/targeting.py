"""Find the campaigns whose targeting matches an event's attributes, through an inverted index.

Each attribute value that some campaign mentions is a token. A campaign is filed under the tokens
of its most selective requirement, so an event looks only at campaigns that it has a chance with.
Those that require nothing are filed under a token that every event has.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled, compiled_in_place
from adalloc.model.arrays import Flags, Ints, starts_of
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE
from adalloc.model.event import Attributes, attribute_text
from adalloc.model.money import per_impression

KEYWORD = "keyword"
_EVERY_EVENT = 0


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


class _Tables(NamedTuple):
    filed: Lists  # by token: campaigns
    first_clause: Ints  # by campaign
    clauses: Lists  # by clause: sorted tokens
    required: Flags  # by clause: whether an event must have one of its tokens, or none
    keywords: Lists  # by campaign: sorted tokens
    keyword_price: Ints  # beside keywords.items
    price: Ints  # by campaign: from its CPM or CPC, or NONE


class TargetingIndex:
    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        self._tokens: dict[tuple[str, object], int] = {("", None): _EVERY_EVENT}
        wanted = [self._clauses(each.targeting.include) for each in campaigns]
        unwanted = [self._clauses(each.targeting.exclude) for each in campaigns]
        keywords = [
            sorted((self._token(KEYWORD, word), bid) for word, bid in c.keyword_bids_micros.items())
            for c in campaigns
        ]
        words = [[token for token, _ in bids] for bids in keywords]
        prices = list(map(_price, campaigns))
        # Without a price, a campaign needs one of its keywords; with neither it never matches.
        needs = [
            clauses if price != NONE else [*clauses, own_words]
            for price, clauses, own_words in zip(prices, wanted, words, strict=True)
        ]
        both = list(zip(wanted, unwanted, strict=True))
        self._tables = _Tables(
            filed=self._file(needs),
            first_clause=starts_of(np.array([len(yes) + len(no) for yes, no in both], np.int64)),
            clauses=_lists([clause for yes, no in both for clause in yes + no]),
            required=np.array(
                [at < len(yes) for yes, no in both for at in range(len(yes) + len(no))], np.bool_
            ),
            keywords=_lists(words),
            keyword_price=_lists([[bid for _, bid in bids] for bids in keywords]).items,
            price=np.array(prices, np.int64),
        )

    def match(self, events: Sequence[Attributes | None]) -> tuple[Ints, Ints, Ints]:
        """How many campaigns match each event, then the campaigns and their prices, end to end."""
        known = self._tokens.get
        tokens: list[int] = []
        starts = [0]
        for attrs in events:
            tokens.append(_EVERY_EVENT)
            for name, held in attrs.items() if attrs else ():
                if type(held) is str:
                    tokens.append(known((name, held), NONE))
                    continue
                for value in held if isinstance(held, tuple) else (held,):
                    if value is not None:
                        tokens.append(known((name, attribute_text(value)), NONE))
            starts.append(len(tokens))
        return _match(self._tables, Lists(np.array(starts), np.array(tokens, np.int64)))

    def _token(self, name: str, value: str) -> int:
        return self._tokens.setdefault((name, value), len(self._tokens))

    def _clauses(self, lists: dict[str, tuple[str, ...]]) -> list[list[int]]:
        return [sorted({self._token(name, each) for each in lists[name]}) for name in lists]

    def _file(self, needs: list[list[list[int]]]) -> Lists:
        # A value that many campaigns ask for is likely to be one that many events have.
        demand = Counter(token for clauses in needs for clause in clauses for token in clause)
        filed: list[list[int]] = [[] for _ in self._tokens]
        for campaign, clauses in enumerate(needs):
            rarest = min(clauses, key=lambda c: sum(map(demand.__getitem__, c)), default=None)
            for token in [_EVERY_EVENT] if rarest is None else rarest:
                filed[token].append(campaign)
        return _lists(filed)


def _price(campaign: Campaign) -> int:
    if campaign.cpm_micros is not None:
        return per_impression(campaign.cpm_micros)
    return NONE if campaign.cpc_micros is None else campaign.cpc_micros


def _lists(lists: list[list[int]]) -> Lists:
    sizes = np.array([len(each) for each in lists], np.int64)
    return Lists(starts_of(sizes), np.fromiter(chain.from_iterable(lists), np.int64))


@compiled
def _match(tables: _Tables, events: Lists) -> tuple[Ints, Ints, Ints]:
    sizes = np.zeros(len(events.starts) - 1, np.int64)
    campaigns, prices = [], []
    last_tried = np.full(len(tables.price), NONE)
    for event in range(len(sizes)):
        tokens = events.items[events.starts[event] : events.starts[event + 1]]
        for token in tokens:
            if token == NONE:
                continue
            for at in range(tables.filed.starts[token], tables.filed.starts[token + 1]):
                campaign = tables.filed.items[at]
                if last_tried[campaign] != event:
                    last_tried[campaign] = event
                    price = _price_if_wanted(tables, campaign, tokens)
                    if price != NONE:
                        campaigns.append(campaign)
                        prices.append(price)
                        sizes[event] += 1
    return sizes, np.array(campaigns, np.int64), np.array(prices, np.int64)


@compiled_in_place
def _price_if_wanted(tables: _Tables, campaign: int, tokens: Ints) -> int:
    for clause in range(tables.first_clause[campaign], tables.first_clause[campaign + 1]):
        found = False
        for token in tokens:
            found = found or _find(tables.clauses, clause, token) != NONE
        if found != tables.required[clause]:
            return NONE
    price = NONE
    for token in tokens:
        at = _find(tables.keywords, campaign, token)
        if at != NONE:
            price = max(price, tables.keyword_price[at])
    return int(tables.price[campaign]) if price == NONE else price


@compiled_in_place
def _find(lists: Lists, index: int, item: int) -> int:
    """Where an item stands in `lists.items`, searching only the sorted list `index`; or NONE."""
    low, high = int(lists.starts[index]), int(lists.starts[index + 1])
    while low < high:
        middle = (low + high) // 2
        if lists.items[middle] == item:
            return middle
        low, high = (middle + 1, high) if lists.items[middle] < item else (low, middle)
    return NONE
