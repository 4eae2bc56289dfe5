"""Weighted-Balance over a log, as one would write it with the standard library alone.

python plain_loop.py CAMPAIGNS EVENTS DECISIONS
"""

import csv
import json
import math
import sys
from pathlib import Path


def main(campaign_file, event_file, decision_file):
    with campaign_file.open(newline="") as file:
        rows = list(csv.DictReader(file))
    is_counted = {row["id"] for row in rows if not row["daily_budget"]}
    limit = {
        row["id"]: round(
            float(row["daily_impressions"] or 0) + float(row["daily_budget"] or 0) * 1e6
        )
        for row in rows
    }
    day = used = None
    with event_file.open() as events, decision_file.open("w") as decisions:
        for line in events:
            event = json.loads(line)
            if event["ts"][:10] != day:
                day, used = event["ts"][:10], dict.fromkeys(limit, 0)
            winner, best, charged = None, -1.0, 0
            for name, bid in event["bids"].items():
                price = round(bid * 1e6)
                if used[name] + (1 if name in is_counted else price) <= limit[name]:
                    score = price * (1 - math.exp(used[name] / limit[name] - 1))
                    if score > best:
                        winner, best, charged = name, score, price
            if winner is not None:
                used[winner] += 1 if winner in is_counted else charged
            decision = {"id": event["id"], "campaign": winner, "price_micros": charged}
            decisions.write(json.dumps(decision) + "\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
