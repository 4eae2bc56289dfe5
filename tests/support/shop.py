"""A small shop's campaigns, and what a deployment has kept of its shoppers."""

from collections import Counter

from adalloc.broker.scan import scan
from adalloc.model.campaign import Campaign

DAIRY = Campaign(
    id="dairy",
    advertiser="farm",
    cpc_micros=500_000,
    products=("milk",),
    product_bids_micros={"cheese": 400_000},
)
DRINKS = Campaign(id="drinks", advertiser="leaf", cpc_micros=300_000, products=("tea",))
GOOGLEBOT = "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)"


def net_sales(records):
    """From records of the charges topic: micros, by decision and by whether they are halo."""
    micros = Counter()
    for each in {each["id"]: each for each in records if each["type"] == "sale"}.values():
        micros[each["decision"], each.get("halo", False)] += each["sales_micros"]
    return {key: amount for key, amount in micros.items() if amount}


def in_redis(store):
    """Every key of the deployment, with its contents as text and its milliseconds to live."""
    with store.redis() as client:
        read = {
            b"string": client.get,
            b"hash": client.hgetall,
            b"set": client.smembers,
            b"stream": client.xrange,
            b"list": lambda key: client.lrange(key, 0, -1),
            b"zset": lambda key: client.zrange(key, 0, -1),
            b"none": lambda _: None,
        }
        keys = client.scan_iter(store.key("*"), count=1000)
        return {key: (repr(read[client.type(key)](key)), client.pttl(key)) for key in keys}


def in_kafka(site, *topics):
    """The keys and values of these topics' records, end to end."""
    batches = [batch for topic in topics for batch in scan(site.broker, topic)]
    return b"".join((b.key(at) or b"") + b.values[at] for b in batches for at in range(len(b)))
