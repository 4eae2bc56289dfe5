"""Changes to the list of campaigns. None of them touches what has been spent."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from adalloc.errors import InputError
from adalloc.model.advertiser import SHARED_FIELDS
from adalloc.model.campaign import Campaign, Status


class Change(NamedTuple):
    campaign: str
    field: str | None  # None when the whole campaign is added or removed
    before: Any
    after: Any
    keyword: str | None = None  # a table of bids changes one keyword at a time


class Shared(NamedTuple):
    """One of an advertiser's `SHARED_FIELDS`."""

    advertiser: str
    field: str
    value: Any
    stated_by: str  # a campaign


def loaded_over(stored: Sequence[Campaign], incoming: Sequence[Campaign]) -> list[Campaign]:
    """The incoming campaigns. One that says nothing of its status stays paused if it was."""
    paused = {each.id for each in stored if each.status == "paused"}
    return [
        each.model_copy(update={"status": "paused"})
        if each.id in paused and "status" not in each.model_fields_set
        else each
        for each in incoming
    ]


def dropped_shared_fields(before: Sequence[Campaign], after: Sequence[Campaign]) -> list[Shared]:
    """Those that nobody states any more, though their advertiser still has a campaign."""
    advertisers, stated = {each.advertiser for each in after}, _shared_fields(after)
    return [
        each
        for key, each in _shared_fields(before).items()
        if each.advertiser in advertisers and key not in stated
    ]


def with_shared_fields_kept(
    before: Sequence[Campaign], after: Sequence[Campaign], cleared: Collection[str] = ()
) -> list[Campaign]:
    """An edit of some campaigns must not take from the others the budget that they share.

    Each dropped field goes back to the campaign that stated it, or if that one has left, to the
    first of the advertiser's others. `cleared` names fields that were removed on purpose.
    """
    kept = list(after)
    for shared in dropped_shared_fields(before, after):
        members = {
            each.id: at for at, each in enumerate(kept) if each.advertiser == shared.advertiser
        }
        if shared.field not in cleared and members.keys() - {shared.stated_by}:
            at = members.get(shared.stated_by, min(members.values()))
            kept[at] = kept[at].model_copy(update={shared.field: shared.value})
    return kept


def with_status(stored: Sequence[Campaign], ids: Sequence[str], status: Status) -> list[Campaign]:
    if unknown := set(ids) - {each.id for each in stored}:
        names = ", ".join(map(repr, sorted(unknown)))
        raise InputError(f"there is no campaign {names}, so nothing was changed")
    return [
        each.model_copy(update={"status": status}) if each.id in ids else each for each in stored
    ]


def changes(before: Sequence[Campaign], after: Sequence[Campaign]) -> Iterator[Change]:
    old = {each.id: each for each in before}
    for campaign in after:
        if (was := old.pop(campaign.id, None)) is None:
            yield Change(campaign.id, None, None, campaign)
            continue
        for name in Campaign.model_fields:
            yield from _differences(campaign.id, name, getattr(was, name), getattr(campaign, name))
    yield from (Change(name, None, campaign, None) for name, campaign in old.items())


def _shared_fields(campaigns: Sequence[Campaign]) -> dict[tuple[str, str], Shared]:
    return {
        (each.advertiser, field): Shared(each.advertiser, field, value, each.id)
        for each in campaigns
        for field in SHARED_FIELDS
        if each.advertiser is not None and (value := getattr(each, field)) is not None
    }


def _differences(campaign: str, field: str, before: Any, after: Any) -> Iterator[Change]:
    if field == "keyword_bids_micros":
        for word in before | after:
            if before.get(word) != after.get(word):
                yield Change(campaign, field, before.get(word), after.get(word), word)
    elif before != after:
        yield Change(campaign, field, before, after)
