"""The kinds of traffic that people send, each as campaigns, settings and records."""

import random
import uuid
from typing import NamedTuple

import msgspec

from adalloc.local.synthetic.logs import FIRST_DAY, day_of_events
from adalloc.model.campaign import Targeting

KINDS = ("bids", "floors", "attrs", "capped", "openrtb", "billed", "auction")
USERS = 200_000

_SITES, _CITIES = 2000, 300
_DEVICE_TYPES = {"phone": 4, "desktop": 2, "tablet": 5}
_SIZES = [(300, 250), (728, 90), (320, 50), (300, 600), (160, 600), (970, 250)]
_AGENT = (
    "Mozilla/5.0 (Linux; Android 14; SM-S{}B) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/{}.0.0.0 Mobile Safari/537.36"
)
_encode = msgspec.json.Encoder().encode


class Traffic(NamedTuple):
    campaigns: list
    settings: dict
    buckets: object  # lists of records, a quarter of an hour each


def traffic(kind, market):
    has_attrs, chance = kind not in ("bids", "floors"), random.Random(0)
    campaigns = [_booked(kind, *each) for each in enumerate(market.campaigns(attrs=has_attrs))]
    write = {"floors": _with_floor, "capped": _with_user, "openrtb": _bid_request}.get(kind)
    buckets = (
        [_encode(write(event, chance) if write else event) for event in events]
        for events in day_of_events(market, FIRST_DAY, attrs=has_attrs)
    )
    settings = {"openrtb": {"input_format": "openrtb"}, "billed": {"hold_seconds": 3600}}
    return Traffic(campaigns, settings.get(kind, {}), buckets)


def _booked(kind, at, campaign):
    changes = {}
    if kind == "capped" and at % 2:
        changes = {"frequency_cap": 2, "frequency_period": "day"}
    elif kind == "billed":
        changes = {"billing": "impression"}
    elif kind == "auction" and campaign.daily_budget_micros:  # a contract has a fixed price
        changes = {"pricing": "auction"}
    elif kind == "openrtb":
        wanted = dict(campaign.targeting.include)
        wanted["category"] = wanted.pop("topic")
        changes = {"targeting": Targeting(include=wanted)}
    return campaign.model_copy(update=changes)


def _with_floor(event, chance):
    event.floor = round(chance.uniform(0.0005, 0.003), 5)
    return event


def _with_user(event, chance):
    event.user = f"user-{chance.randrange(USERS):06d}"
    return event


def _bid_request(event, chance):
    """As a header-bidding wrapper sends it. Sites and cities have long tails."""
    site, city = (int(count ** chance.random()) for count in (_SITES, _CITIES))
    user, domain = str(uuid.UUID(int=chance.getrandbits(128))), f"news-{site}.example"
    sizes = [{"w": w, "h": h} for w, h in (_SIZES[site % 6], _SIZES[chance.randrange(6)])]
    imp = {
        "id": "1",
        "tagid": f"/{site}/article/slot-{chance.randrange(4)}",
        "banner": {"format": sizes, "pos": chance.choice([1, 3]), "topframe": 1},
        "bidfloor": round(chance.uniform(0.2, 2), 2),
        "bidfloorcur": "USD",
        "secure": 1,
        "ext": {"gpid": f"/{site}/article", "tid": user[::-1]},
    }
    return {
        "id": event.id,
        "imp": [imp],
        "site": {
            "id": str(site),
            "domain": domain,
            "page": f"https://{domain}/2026/03/04/story-{chance.randrange(10**6)}.html",
            "ref": "https://search.example/",
            "cat": [event.attrs["topic"]],
            "publisher": {"id": str(site // 4), "domain": domain},
        },
        "device": {
            "ua": _AGENT.format(900 + chance.randrange(40), 120 + chance.randrange(12)),
            "ip": f"198.51.100.{chance.randrange(256)}",
            "devicetype": _DEVICE_TYPES[event.attrs["device"]],
            "os": chance.choice(["Android", "iOS", "Windows"]),
            "language": "en",
            "w": 412,
            "h": 915,
            "dnt": 0,
            "geo": {
                "country": event.attrs["country"],
                "city": f"City {city}",
                "lat": round(chance.uniform(-60, 60), 2),
                "lon": round(chance.uniform(-180, 180), 2),
            },
        },
        "user": {
            "id": user,
            "ext": {
                "consent": chance.randbytes(chance.randrange(40, 400)).hex(),
                "eids": [{"source": "ids.example", "uids": [{"id": user[:18], "atype": 1}]}],
            },
        },
        "source": {
            "tid": user[::-1],
            "ext": {"schain": {"ver": "1.0", "complete": 1, "nodes": []}},
        },
        "regs": {"ext": {"gdpr": 1}},
        "at": 1,
        "tmax": 300,
        "cur": ["USD"],
        "bcat": ["IAB25", "IAB26"],
        "ext": {"ts": event.ts},
    }
