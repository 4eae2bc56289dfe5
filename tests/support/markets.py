"""Random campaigns with every kind of rule, and those rules restated without the engine."""

import random
from collections import Counter
from datetime import date, datetime
from zoneinfo import ZoneInfo

from adalloc.model.campaign import Campaign, Targeting
from tests.support.events import event

ZONES = ["UTC", "Europe/Berlin", "Asia/Kathmandu", "America/Los_Angeles"]
START = int(datetime.fromisoformat("2026-03-28T12:00Z").timestamp())  # Berlin's 29th has 23 hours


def random_campaigns(seed, count=10):
    rng = random.Random(seed)

    def maybe(chance, value):
        return value if rng.random() < chance else None

    def limit(chance, most):
        return maybe(chance, rng.randint(most // 4, most) * (rng.random() > 0.05))

    shared = {
        name: {
            "advertiser": name,
            "advertiser_timezone": rng.choice(ZONES),
            f"advertiser_{period}_budget_micros": rng.randint(40_000, 90_000),
        }
        for name, period in (("x", "daily"), ("y", "total"))
    }
    campaigns = []
    for at in range(count):
        goals = {"daily_impressions": limit(0.3, 12), "total_impressions": limit(0.3, 24)}
        hours, weekdays = tuple(rng.sample(range(24), 16)), tuple(rng.sample(range(7), 5))
        campaigns.append(
            Campaign(
                id=f"c{at}",
                status=maybe(0.05, "paused") or "active",
                pacing=rng.choice(["even", "free", "asap"]),
                priority=rng.choice([0, 0, 0, 1]),
                daily_budget_micros=limit(0.6, 50_000),
                total_budget_micros=limit(0.4, 90_000),
                penalty_cpm_micros=maybe(0.7 * any(goals.values()), rng.randint(1, 4) * 10**6),
                start=maybe(0.2, date(2026, 3, 29)),
                end=maybe(0.3, date(2026, 3, 29)),
                timezone=rng.choice(ZONES),
                targeting=Targeting(
                    hours=maybe(0.2, hours) or (), weekdays=maybe(0.2, weekdays) or ()
                ),
                frequency_cap=maybe(0.4, rng.randint(1, 2)),
                frequency_period=rng.choice(["hour", "day", "week"]),
                **goals,
                **shared.get(rng.choice("xyz"), {}),
            )
        )
    return campaigns


def random_events(seed, campaigns, count, hours, start=START):
    """Up to five minutes out of order."""
    rng = random.Random(seed)
    return [
        event(
            f"{start}-{at}",
            ts=start + at * hours * 3600 // count + rng.randint(0, 300),
            bids={each.id: rng.randint(500, 6000) / 1e6 for each in rng.sample(campaigns, 4)},
            floor=rng.choice([0, 0, 0.003]),
            user=rng.choice("uvw"),
        )
        for at in range(count)
    ]


def on_clock(event, zone):
    return datetime.fromtimestamp(event["ts"], ZoneInfo(zone))


def eligible_bids(campaigns, event):
    """Each campaign that may take the event if its limits allow, with its price in micros."""
    for each in campaigns:
        now, wanted = on_clock(event, each.timezone), each.targeting
        if (
            each.id in event["bids"]
            and event["bids"][each.id] >= event["floor"]
            and each.status == "active"
            and (each.start or date.min) <= now.date() <= (each.end or date.max)
            and now.hour in (wanted.hours or range(24))
            and now.weekday() in (wanted.weekdays or range(7))
        ):
            yield each, round(event["bids"][each.id] * 1e6)


def limits_drawn_on(campaign, event, price):
    """(The limit's name and period, its size, what this win would take of it) for each limit."""
    own, owner = campaign.id, campaign.advertiser
    day = on_clock(event, campaign.timezone).date()
    owners_day = on_clock(event, campaign.advertiser_timezone or "UTC").date()
    drawn = [
        (("daily_budget", own, day), campaign.daily_budget_micros, price),
        (("total_budget", own), campaign.total_budget_micros, price),
        (("daily_impressions", own, day), campaign.daily_impressions, 1),
        (("total_impressions", own), campaign.total_impressions, 1),
        (("shared_daily", owner, owners_day), campaign.advertiser_daily_budget_micros, price),
        (("shared_total", owner), campaign.advertiser_total_budget_micros, price),
    ]
    return [each for each in drawn if each[1] is not None]


class Audit:
    """Keeps its own count of every limit and frequency cap."""

    def __init__(self):
        self.used = Counter()
        self.reached = set()  # the kinds of limit that have stopped a bid

    def allows(self, campaign, event, price):
        drawn = self._drawn(campaign, event, price)
        passed = {key[0] for key, size, use in drawn if self.used[key] + use > size}
        self.reached |= passed
        return not passed

    def charge(self, campaign, event, price):
        self.used.update({key: use for key, _, use in self._drawn(campaign, event, price)})

    def _drawn(self, campaign, event, price):
        drawn = limits_drawn_on(campaign, event, price)
        if campaign.frequency_cap is not None:
            form = {"hour": "%F %H %z", "day": "%F", "week": "%G %V"}[campaign.frequency_period]
            period = on_clock(event, campaign.timezone).strftime(form)
            drawn.append((("cap", campaign.id, event["user"], period), campaign.frequency_cap, 1))
        return drawn
