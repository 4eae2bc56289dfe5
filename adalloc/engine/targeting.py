"""Find the campaigns whose targeting matches an event's attributes, through an inverted index.

A campaign is filed under the `engine.tags` of its most selective requirement, so an event looks
only at campaigns that it has a chance with. Those that require nothing are filed under a tag that
every event has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.tags import EVERY_EVENT, KEYWORD, Tags
from adalloc.model.arrays import NONE, Flags, Ints, spans, starts_of
from adalloc.model.arrivals import Columns
from adalloc.model.campaign import Campaign
from adalloc.model.event import Attributes
from adalloc.model.lists import Lists, find_in, first_equal, lists_of
from adalloc.model.prices import own_price
from adalloc.model.revision import Merger, Revision, is_mostly_unused

_SHORT_LIST = 8
UNPRICED = -2  # in place of a price: it matches, but only its ads have bids
_UNWANTED = -3


class _Wants(NamedTuple):
    """What each campaign asks of an event, and what it offers."""

    first_clause: Ints  # by campaign
    clauses: Lists  # by clause: sorted tags
    required: Flags  # by clause: whether an event must have one of its tags, or none
    keywords: Lists  # by campaign: sorted tags
    keyword_price: Ints  # beside keywords.items
    price: Ints  # by campaign: without a keyword, or NONE if it needs one
    proposed_price: Ints  # the same, for a product that the event proposes


class _Index(NamedTuple):
    filed: Lists  # by tag: campaigns
    is_filed: Flags  # by clause: whether its campaign is filed under it


class _Found(NamedTuple):
    """Event e matches campaign[starts[e]:starts[e + 1]], at the prices beside those."""

    starts: Ints
    campaign: Ints
    price: Ints


class TargetingIndex:
    def __init__(
        self, campaigns: Sequence[Campaign], earlier: "TargetingIndex | None" = None
    ) -> None:
        """Given the index of an earlier version, it reads only the campaigns that have changed."""
        if earlier and is_mostly_unused(earlier._tags.count, _tags_in(earlier._wants)):
            earlier = None
        revision = Revision(earlier._campaigns if earlier else (), campaigns)
        tags = Tags(earlier._tags if earlier else None)
        wants = _wants_of(revision.new, tags)
        if earlier:
            wants = _merged(earlier._wants, wants, revision.campaigns)
            tags = earlier._tags if tags.count == earlier._tags.count else tags  # it has lookups
        self._campaigns: Sequence[Campaign] = campaigns
        self._tags: Tags = tags
        self._wants: _Wants = wants
        self._index = _filed(wants, tags.count)

    def match(self, events: Sequence[Attributes | None]) -> tuple[Ints, Ints, Ints]:
        """Where each event's matches start, then the campaigns and their prices, end to end."""
        return self._match(self._tags.of_events(events))

    def match_columns(self, columns: Columns) -> tuple[Ints, Ints, Ints]:
        """As `match`, if every campaign matches its keywords exactly."""
        return self._match(self._tags.of_columns(columns))

    def check(
        self, events: Sequence[Attributes | None], event: Ints, campaign: Ints
    ) -> tuple[Ints, Flags]:
        """For pairs that were not found by the index: the price, or NONE unless the campaign's
        targeting matches; and whether one of its keywords gave that price."""
        by_keyword = np.empty(len(event), np.int64)
        _check(self._wants, self._tags.of_events(events), event, campaign, by_keyword)
        own = self._wants.proposed_price[campaign]
        return np.where(by_keyword == NONE, own, np.maximum(by_keyword, NONE)), by_keyword >= 0

    def _match(self, events: Lists) -> tuple[Ints, Ints, Ints]:
        count, campaigns = len(events.starts) - 1, len(self._campaigns)
        most = min(_filed_under(self._index.filed.starts, events.items, count), count * campaigns)
        found = _Found(np.zeros(count + 1, np.int64), *np.empty((2, most), np.int64))
        _fill(
            self._wants, self._index, events, first_equal(events), np.full(campaigns, NONE), found
        )
        end = found.starts[-1]
        return found.starts, found.campaign[:end].copy(), found.price[:end].copy()


def _wants_of(campaigns: Sequence[Campaign], tags: Tags) -> _Wants:
    counts, clauses, required, keywords, prices = [], [], [], [], []
    for each in campaigns:
        match, include, exclude = each.keyword_match, each.targeting.include, each.targeting.exclude
        counts.append(len(include) + len(exclude))
        required += [True] * len(include) + [False] * len(exclude)
        for name, values in (*include.items(), *exclude.items()):
            clauses.append(sorted({tags.number(name, value, match) for value in values}))
        # Of two keywords that compare as one, the higher bid counts.
        bids = each.keyword_bids_micros
        keywords.append(dict(sorted((tags.number(KEYWORD, w, match), bids[w]) for w in bids)))
        # A product is shown unproposed only for its campaign's keywords or targeting.
        needs_keyword = _has_only_products(each) and (bids or not include)
        prices.append((NONE if needs_keyword else _price(each), _price(each)))
    price, proposed_price = np.array(prices, np.int64).reshape(-1, 2).T.copy()
    return _Wants(
        first_clause=starts_of(np.array(counts, np.int64)),
        clauses=lists_of(clauses),
        required=np.array(required, np.bool_),
        keywords=lists_of([list(each) for each in keywords]),
        keyword_price=lists_of([list(each.values()) for each in keywords]).items,
        price=price,
        proposed_price=proposed_price,
    )


def _merged(before: _Wants, new: _Wants, campaigns: Merger) -> _Wants:
    first_clause, clauses = campaigns.lists(before.first_clause, new.first_clause)
    first_tag, tags = clauses.lists(before.clauses.starts, new.clauses.starts)
    first_keyword, keywords = campaigns.lists(before.keywords.starts, new.keywords.starts)
    return _Wants(
        first_clause=first_clause,
        clauses=Lists(first_tag, tags.entries(before.clauses.items, new.clauses.items)),
        required=clauses.entries(before.required, new.required),
        keywords=Lists(first_keyword, keywords.entries(before.keywords.items, new.keywords.items)),
        keyword_price=keywords.entries(before.keyword_price, new.keyword_price),
        price=campaigns.entries(before.price, new.price),
        proposed_price=campaigns.entries(before.proposed_price, new.proposed_price),
    )


def _tags_in(wants: _Wants) -> Ints:
    return np.append(wants.clauses.items, wants.keywords.items)


def _filed(wants: _Wants, tag_count: int) -> _Index:
    # A campaign's keywords count as one more clause, which it needs if it has no other price.
    tags, campaigns = _tags_in(wants), np.arange(len(wants.price))
    sizes = np.append(np.diff(wants.clauses.starts), np.diff(wants.keywords.starts))
    owner = np.append(campaigns.repeat(np.diff(wants.first_clause)), campaigns)
    starts, is_needed = starts_of(sizes), np.append(wants.required, wants.price == NONE)

    # A value that many campaigns ask for is likely to be one that many events have.
    demand = np.bincount(tags[is_needed.repeat(sizes)], minlength=tag_count)
    breadth, needed = np.diff(starts_of(demand[tags])[starts]), np.flatnonzero(is_needed)
    needed = needed[np.lexsort((breadth[needed], owner[needed]))]
    rarest = needed[np.diff(owner[needed], prepend=NONE) != 0]

    free = np.delete(campaigns, owner[rarest])
    tag = np.append(np.full(len(free), EVERY_EVENT), tags[spans(starts[rarest], sizes[rarest])])
    campaign = np.append(free, owner[rarest].repeat(sizes[rarest]))
    filed = Lists(
        starts_of(np.bincount(tag, minlength=tag_count)), campaign[tag.argsort(kind="stable")]
    )
    return _Index(
        filed, is_filed=np.bincount(rarest, minlength=len(sizes))[: len(wants.required)] > 0
    )


def _price(campaign: Campaign) -> int:
    if (price := own_price(campaign)) is not None:
        return price
    return UNPRICED if campaign.has_ad_bids else NONE


def _has_only_products(campaign: Campaign) -> bool:
    return campaign.has_products and all(each.product for each in campaign.ads)


@compiled_in_place
def _filed_under(starts: Ints, tags: Ints, events: int) -> int:
    """How many campaigns these events will look at."""
    filed = events * (starts[EVERY_EVENT + 1] - starts[EVERY_EVENT])
    for tag in tags:
        if tag != NONE:
            filed += starts[tag + 1] - starts[tag]
    return int(filed)


@compiled_in_place
def _fill(
    wants: _Wants, index: _Index, events: Lists, alike: Ints, last_tried: Ints, found: _Found
) -> None:
    """`alike` gives each event the first with the same tags. Most traffic has only a few sets."""
    count = 0
    for event, earlier in enumerate(alike):
        if earlier == event:
            count = _add_matches(wants, index, events, event, last_tried, found)
        else:
            for at in range(found.starts[earlier], found.starts[earlier + 1]):
                found.campaign[count], found.price[count] = found.campaign[at], found.price[at]
                count += 1
        found.starts[event + 1] = count


@compiled_in_place
def _add_matches(
    wants: _Wants, index: _Index, events: Lists, event: int, last_tried: Ints, found: _Found
) -> int:
    """Return how many have been found in all."""
    first, end, count = events.starts[event], events.starts[event + 1], int(found.starts[event])
    for place in range(first - 1, end):
        tag = events.items[place] if place >= first else EVERY_EVENT
        if tag == NONE:
            continue
        for at in range(index.filed.starts[tag], index.filed.starts[tag + 1]):
            campaign = index.filed.items[at]
            if last_tried[campaign] != event:
                last_tried[campaign] = event
                price = _keyword_price(wants, campaign, events.items[first:end], index.is_filed)
                price = wants.price[campaign] if price == NONE else price
                if price != NONE and price != _UNWANTED:
                    found.campaign[count], found.price[count] = campaign, price
                    count += 1
    return count


@compiled_in_place
def _check(wants: _Wants, events: Lists, event: Ints, campaign: Ints, prices: Ints) -> None:
    none_met = wants.required[:0]
    for at in range(len(event)):
        tags = events.items[events.starts[event[at]] : events.starts[event[at] + 1]]
        prices[at] = _keyword_price(wants, campaign[at], tags, none_met)


@compiled_in_place
def _keyword_price(wants: _Wants, campaign: int, tags: Ints, is_met: Flags) -> int:
    """NONE if it has no bid for a keyword; or _UNWANTED, if its targeting does not match.

    `is_met` flags the clauses that need no check, unless it is empty.
    """
    for clause in range(wants.first_clause[campaign], wants.first_clause[campaign + 1]):
        if len(is_met) and is_met[clause]:
            continue
        if _has_any(wants.clauses, clause, tags) != wants.required[clause]:
            return _UNWANTED
    price = NONE
    if wants.keywords.starts[campaign] < wants.keywords.starts[campaign + 1]:
        for tag in tags:
            at = find_in(wants.keywords, campaign, tag)
            if at != NONE:
                price = max(price, wants.keyword_price[at])
    return price


@compiled_in_place
def _has_any(lists: Lists, index: int, tags: Ints) -> bool:
    first, end, found = lists.starts[index], lists.starts[index + 1], False
    for tag in tags:
        if end - first > _SHORT_LIST:
            found |= find_in(lists, index, tag) != NONE
            continue
        for at in range(first, end):  # with no branch to mispredict
            found |= lists.items[at] == tag
    return found
