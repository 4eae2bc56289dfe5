"""Judge a run from the topics, the campaign file and `status --json`, with no adalloc code."""

import csv
import json
import time
from collections import Counter
from decimal import Decimal

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

_SILENCE = 5  # seconds without a record that mean the end of a topic


def read_topic(bootstrap, topic):
    consumer = Consumer({"bootstrap.servers": bootstrap, "group.id": "audit", "log_level": 0})
    partitions = consumer.list_topics(topic, 30).topics[topic].partitions
    consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in partitions])
    heard = time.monotonic()
    while time.monotonic() - heard < _SILENCE:
        if messages := consumer.consume(10_000, 0.2):
            yield from messages
            heard = time.monotonic()
    consumer.close()


def audit(impressions, decisions, dead_letters, campaign_file, status):
    """Counts of what was seen, and of each kind of fault. All events must be of one UTC day."""
    offered, invalid = {}, set()
    for message in impressions:
        try:
            offered[json.loads(message.value())["id"]] = message.value()
        except ValueError:
            invalid.add((message.partition(), message.offset()))

    outcomes, published = {}, 0
    for message in decisions:
        outcomes.setdefault(message.key().decode(), set()).add(message.value())
        published += 1

    spend, wins, wrong_price = Counter(), Counter(), 0
    for name, records in outcomes.items():
        for decision in map(json.loads, records):
            if (winner := decision["campaign"]) is not None:
                bid = json.loads(offered.get(name, b'{"bids":{}}'))["bids"].get(winner, -1)
                wrong_price += decision["price_micros"] != round(bid * 1e6)
                spend[winner] += decision["price_micros"]
                wins[winner] += 1

    with campaign_file.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    left = [Decimal(r["daily_budget"]) * 10**6 - spend[r["id"]] for r in rows if r["daily_budget"]]
    left += [
        int(r["daily_impressions"]) - wins[r["id"]] for r in rows if r.get("daily_impressions")
    ]
    ledger = {c["id"]: (c["spend_micros"], c["impressions"]) for c in status["campaigns"]}
    origins = (dict(message.headers()) for message in dead_letters)
    set_aside = {(int(each["partition"]), int(each["offset"])) for each in origins}
    seen = {
        "events": len(offered),
        "decisions published again": published - len(outcomes),
        "invalid records": len(invalid),
        "campaigns that reached a limit": sum(
            each["state"] == "spent" for each in status["campaigns"]
        ),
    }
    faults = {
        "events with no decision": len(offered.keys() - outcomes.keys()),
        "decisions with no event": len(outcomes.keys() - offered.keys()),
        "events with two outcomes": sum(len(each) > 1 for each in outcomes.values()),
        "prices that are not the bid": wrong_price,
        "limits passed": sum(each < 0 for each in left),
        "campaigns whose ledger differs": sum(
            ledger.get(row["id"]) != (spend[row["id"]], wins[row["id"]]) for row in rows
        ),
        "invalid records not set aside": len(invalid ^ set_aside),
    }
    return seen, faults
