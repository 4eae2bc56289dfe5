"""Judge a run from the topics, the campaign file and the ledger's figures, with no adalloc code.

Ids and records are compared by 64-bit hashes, so that ten million fit in a gigabyte.
"""

import csv
import time
from datetime import datetime
from decimal import Decimal

import msgspec
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition
from rig.audit_caps import audit_caps
from rig.audit_charges import audit_charges

_SILENCE = 120  # seconds without a record, short of a topic's end, after which the audit gives up
_NOBODY = -1
_OUTCOME = np.dtype([(name, "i8") for name in ("id", "record", "winner", "price", "token")])


class _Event(msgspec.Struct, gc=False):
    id: str
    ts: datetime
    bids: dict[str, float] = {}
    user: str = ""


class _Decision(msgspec.Struct, gc=False):
    id: str
    campaign: str | None
    price_micros: int
    token: str = ""  # whose hash is 0


def read_topic(bootstrap, topic):
    """Lists of messages, to the end of every partition."""
    options = {"group.id": "audit", "enable.auto.commit": False, "enable.partition.eof": True}
    options |= {"fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": bootstrap, "log_level": 0, **options})
    unread = set(consumer.list_topics(topic, _SILENCE).topics[topic].partitions)
    consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in unread])
    heard = time.monotonic()
    while unread:
        assert time.monotonic() - heard < _SILENCE, f"cannot read {topic} {unread}"
        if messages := consumer.consume(20_000, 0.2):
            errors = [each for each in messages if each.error()]
            ends = (each for each in errors if each.error().code() == KafkaError._PARTITION_EOF)
            unread -= {each.partition() for each in ends}
            yield [each for each in messages if not each.error()] if errors else messages
            heard = time.monotonic()
    consumer.close()


def audit(topics, campaign_file, status, billing):
    """Counts of what was seen, and of each kind of fault. All events must be of one UTC day.

    `topics` are read in the order of their names here, and `billing` has each campaign's holds
    made, holds released and clicks.
    """
    impressions, decisions, dead_letters, notices, charges = topics
    with campaign_file.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = [row["id"] for row in rows]
    outcomes, published = _distinct_outcomes(decisions, names)
    offered, invalid, wrong_prices, views = _check_events(impressions, outcomes, names)
    caps_reached, caps_passed = audit_caps(views, rows)
    decided, counts = np.unique(outcomes["id"], return_counts=True)
    in_both = len(np.intersect1d(offered, decided, assume_unique=True))

    won = outcomes[outcomes["winner"] != _NOBODY]
    at_once, holds = won[won["token"] == 0], won[won["token"] != 0]
    billed, forged, *of_charges = audit_charges(holds, notices, charges, rows)
    np.add.at(billed[:, 0], at_once["winner"], at_once["price"])
    billed[:, 1] += np.bincount(at_once["winner"], minlength=len(names))
    shown = {
        each["id"]: (each["spend_micros"], each["impressions"]) for each in status["campaigns"]
    }
    ledger = np.array([(*shown[name], *billing[name]) for name in names])
    made, released = ledger[:, 2], ledger[:, 3]
    differs = (ledger[:, [0, 1, 4]] != billed).any(axis=1)
    differs |= made != np.bincount(holds["winner"], minlength=len(names))

    origins = (dict(message.headers()) for chunk in dead_letters for message in chunk)
    set_aside = {(each["topic"], int(each["partition"]), int(each["offset"])) for each in origins}
    bad = {(b"impressions", *each) for each in invalid} | {(b"notices", *each) for each in forged}
    seen = {
        "events": len(offered),
        "events served": len(won),
        "decisions published again": published - len(outcomes),
        "invalid records": len(invalid),
        "campaigns that reached a limit": sum(c["state"] == "spent" for c in status["campaigns"]),
        "frequency caps that a user reached": caps_reached,
    }
    faults = {
        "events with no decision": len(offered) - in_both,
        "decisions with no event": len(decided) - in_both,
        "events with two outcomes": int((counts > 1).sum()),
        "prices that are not the bid": wrong_prices,
        "limits passed": sum(map(_is_past_a_limit, rows, billed.tolist())),
        "frequency caps passed": caps_passed,
        "campaigns whose ledger differs": int(differs.sum()),
        "holds leaked, or released twice": int(np.abs(made - released).sum()),
        "records wrongly set aside, or not": len(bad ^ set_aside),
    }
    return seen | of_charges[0], faults | of_charges[1]


def _distinct_outcomes(decisions, names):
    """In the order of their ids' hashes, and the number of records with their repeats."""
    number = {name: at for at, name in enumerate(names)} | {None: _NOBODY}
    decode, parts = msgspec.json.Decoder(_Decision).decode, [np.zeros(0, _OUTCOME)]
    for chunk in decisions:
        records = [message.value() for message in chunk]
        found = [
            (
                hash(each.id),
                hash(record),
                number[each.campaign],
                each.price_micros,
                hash(each.token),
            )
            for each, record in zip(map(decode, records), records, strict=True)
        ]
        parts.append(np.array(found, _OUTCOME))
    published = np.concatenate(parts)
    distinct = published[np.unique(published["record"], return_index=True)[1]]
    return distinct[np.argsort(distinct["id"])], len(published)


def _check_events(impressions, outcomes, names):
    """The valid events' hashes, the invalid records' places, how many were charged wrongly, and
    the user, winner and time of each win that was billed at once."""
    decode, decided = msgspec.json.Decoder(_Event).decode, outcomes["id"].copy()
    offered, invalid, wrong = [np.zeros(0, np.int64)], set(), set()
    views = [np.zeros((0, 4), np.int64)]
    for chunk in impressions:
        events = []
        for message in chunk:
            try:
                events.append(decode(message.value()))
            except msgspec.DecodeError:
                invalid.add((message.partition(), message.offset()))
        offered.append(ids := np.array([hash(each.id) for each in events], np.int64))
        if len(outcomes):
            found = outcomes[np.minimum(np.searchsorted(decided, ids), len(outcomes) - 1)]
            winners = np.where(found["id"] == ids, found["winner"], _NOBODY).tolist()
            wrong.update(
                event.id
                for event, winner, price in zip(
                    events, winners, found["price"].tolist(), strict=True
                )
                if winner != _NOBODY and price != round(event.bids.get(names[winner], -1) * 1e6)
            )
            users = [hash(each.user) for each in events]
            times = [round(each.ts.timestamp() * 1000) for each in events]
            columns = np.array([ids, users, winners, times], np.int64).T
            views.append(columns[(columns[:, 2] != _NOBODY) & (found["token"] == 0)])
    views = np.concatenate(views)
    views = views[np.unique(views[:, 0], return_index=True)[1], 1:]
    return np.unique(np.concatenate(offered)), invalid, len(wrong), views


def _is_past_a_limit(row, billed):
    micros, impressions, clicks = billed
    used = {f"{span}_budget": Decimal(micros) / 10**6 for span in ("daily", "weekly", "monthly")}
    used |= {"daily_impressions": impressions, "daily_clicks": clicks}
    return any(row.get(name) and amount > Decimal(row[name]) for name, amount in used.items())
