"""Hold the charges against the notices and the decisions, with no adalloc code."""

from typing import NamedTuple

import msgspec
import numpy as np

# What a hold comes to, billed or not: a column each.
_MONEY, _SHOWN, _CLICKED, _CANCELLED = range(4)
_MEANS = {"impression": [_SHOWN], "click": [_SHOWN, _CLICKED], "cancel": [_CANCELLED]}


class _Notice(msgspec.Struct, gc=False):
    type: str
    token: str


class _Charge(msgspec.Struct, gc=False):
    id: str
    type: str
    campaign: str
    billed_micros: int
    impressions: int
    clicks: int
    unbilled_micros: int = 0
    unbilled_impressions: int = 0
    unbilled_clicks: int = 0


class Findings(NamedTuple):
    billed: np.ndarray  # by campaign: money, impressions and clicks
    forged: set[tuple[int, int]]  # the partitions and offsets of notices with no such token
    seen: dict[str, int]
    faults: dict[str, int]


def audit_charges(holds, notices, charges, rows):
    """`holds` are the outcomes that have a token, in the order of their ids' hashes."""
    due, forged, count = _noticed(holds, notices)
    per_click = np.array([row.get("billing") == "click" for row in rows])[holds["winner"]]
    due[:, _MONEY] = holds["price"] * np.where(per_click, due[:, _CLICKED], due[:, _SHOWN])

    distinct, published = _distinct_charges(charges, rows)
    ids, campaign = distinct[:, :2].T
    billed, unbilled, cancels = np.split(distinct[:, 2:], [3, 6], axis=1)
    at = _places(holds["id"], ids)
    has_hold = np.append(holds["winner"], -1)[at] == campaign
    counted, by_campaign = np.zeros_like(due), np.zeros((len(rows), 3), np.int64)
    np.add.at(counted, at[has_hold], np.hstack([billed + unbilled, cancels])[has_hold])
    np.add.at(by_campaign, campaign, billed)
    seen = {
        "holds": len(holds),
        "holds with no notice": int((~due.any(axis=1)).sum()),
        "notices": count,
        "notices that added nothing": count - len(forged) - len(distinct),
        "forged notices": len(forged),
        "charges published again": published - len(distinct),
        "charges cut short by a limit": int(unbilled.any(axis=1).sum()),
    }
    faults = {
        "holds charged for more than was noticed": int((counted > due).any(axis=1).sum()),
        "holds with a notice that was never charged": int((counted < due).any(axis=1).sum()),
        "charges with no hold": int((~has_hold).sum()),
    }
    return Findings(by_campaign, forged, seen, faults)


def _noticed(holds, notices):
    order = np.argsort(holds["token"])
    tokens, decode = holds["token"][order], msgspec.json.Decoder(_Notice).decode
    said, forged, count = np.zeros((len(holds), 4), np.int64), set(), 0
    for records in notices:
        chunk = [each for each in records if b'"type":"purchase"' not in each.value()]
        found = [decode(message.value()) for message in chunk]
        at = _places(tokens, np.array([hash(each.token) for each in found], np.int64))
        kinds = np.array([each.type for each in found], str)
        for kind, columns in _MEANS.items():
            said[np.ix_(order[at[(at >= 0) & (kinds == kind)]], columns)] = 1
        forged.update((chunk[i].partition(), chunk[i].offset()) for i in np.flatnonzero(at < 0))
        count += len(chunk)
    return said, forged, count


def _distinct_charges(charges, rows):
    """A row of numbers for each, and the number of records with their repeats."""
    number = {row["id"]: at for at, row in enumerate(rows)}
    decode, parts = msgspec.json.Decoder(_Charge).decode, [np.zeros((0, 10), np.int64)]
    for chunk in charges:
        found = []
        for record in (each.value() for each in chunk if b'"type":"sale"' not in each.value()):
            name, kind, campaign, *amounts = msgspec.structs.astuple(decode(record))
            found.append((hash(record), hash(name), number[campaign], *amounts, kind == "cancel"))
        parts.append(np.array(found, np.int64).reshape(-1, 10))
    published = np.concatenate(parts)
    return published[np.unique(published[:, 0], return_index=True)[1], 1:], len(published)


def _places(known, wanted):
    """Where each is in a sorted array, or -1."""
    if not len(known):
        return np.full(len(wanted), -1)
    at = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.where(known[at] == wanted, at, -1)
