"""Whether Kafka can be used, and its topics keep what the guarantees need."""

import math
from collections import defaultdict
from collections.abc import Iterator

from adalloc.broker.layout import EVENT_DAYS, is_ledger_source
from adalloc.broker.provision import ALTER, Risk, topic_risks
from adalloc.daemon.doctor.base import Check, Clients, Verdict
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.model.campaign import Campaign
from adalloc.model.periods import BEGINNING, DAY, FOREVER

_ONE_DAY_ANYWHERE = 2  # days that cover today in every time zone
_LEAST_EVENT_DAYS = 3  # an outage over a weekend
_OR_BACK_UP = "or back Redis up more often than decisions are deleted"


def _kafka(clients: Clients) -> Iterator[Verdict]:
    clients.broker.brokers()
    yield "ok", f"connected to {clients.settings.kafka_bootstrap} by {clients.broker.client}", None


def _topics(clients: Clients) -> Iterator[Verdict]:
    counts = {topic: len(clients.broker.partitions(topic)) for topic in clients.topics}
    if missing := [topic for topic, count in counts.items() if not count]:
        yield "fault", f"missing: {', '.join(missing)}", "run `adalloc topics create`"
    else:
        yield "ok", f"partitions: {', '.join(f'{t} {n}' for t, n in counts.items())}", None


def _replication(clients: Clients) -> Iterator[Verdict]:
    topics_at: dict[Risk, list[str]] = defaultdict(list)
    for topic in clients.topics:
        for risk in topic_risks(clients.broker, topic):
            topics_at[risk].append(topic)
    for (found, remedy, is_fault), topics in topics_at.items():
        yield "fault" if is_fault else "warning", f"{', '.join(topics)}: {found}", remedy
    if not topics_at:
        yield "ok", "a broker may fail, and no record is lost", None


def _retention(clients: Clients) -> Iterator[Verdict]:
    settings, verdicts = clients.settings, list[Verdict]()
    for topic in sorted(clients.topics, key=lambda each: not is_ledger_source(settings, each)):
        if is_ledger_source(settings, topic):
            verdicts += _decisions_kept(clients, topic)
        elif topic != settings.dead_topic:
            verdicts += _events_kept(clients, topic)
    yield from verdicts or [("ok", f"{settings.decisions_topic} outlasts every flight", None)]


def _decisions_kept(clients: Clients, topic: str) -> Iterator[Verdict]:
    config = clients.broker.config(topic)
    if "retention.ms" not in config:
        yield "skipped", f"the retention of {topic} cannot be seen", None
        return
    spans = [(_days_counted(each), each.id) for each in read_catalog(clients.store).campaigns]
    longest, campaign = max(spans, default=(0, ""))
    kept, needed = _days_kept(config["retention.ms"]), longest + _ONE_DAY_ANYWHERE
    days = 0 if math.isinf(max(kept, needed)) else math.ceil(max(kept, needed))
    remedy = f"{ALTER} --decision-days {days}`, {_OR_BACK_UP}"
    if (size := int(config.get("retention.bytes", -1))) >= 0:
        yield "warning", f"{topic} keeps only {size:,} bytes of each partition", remedy
    if kept < needed:
        found = f"{topic} is kept for {kept:g} days, too few to rebuild a lost ledger"
        if longest:
            flight = "has no start or no end" if math.isinf(longest) else f"is {longest} days"
            found += f": campaign {campaign} has a total limit, and its flight {flight}"
        yield "warning", found, remedy


def _events_kept(clients: Clients, topic: str) -> Iterator[Verdict]:
    kept = _days_kept(clients.broker.config(topic).get("retention.ms", "-1"))
    if kept < _LEAST_EVENT_DAYS:
        found = f"{topic} is kept for {kept:g} days, so a longer outage loses events"
        yield "warning", found, f"{ALTER} --event-days {EVENT_DAYS}`"


def _days_kept(retention_ms: str) -> float:
    return math.inf if int(retention_ms) < 0 else int(retention_ms) / DAY


def _days_counted(campaign: Campaign) -> float:
    """For how long its spend counts against a total limit; 0 if it has none."""
    start, end = campaign.flight
    totals = (
        campaign.total_budget_micros,
        campaign.total_impressions,
        campaign.total_clicks,
        campaign.advertiser_total_budget_micros,
    )
    if all(each is None for each in totals):
        return 0
    return math.inf if start == BEGINNING or end == FOREVER else math.ceil((end - start) / DAY)


_SEE_THE_RIGHTS = "give this Kafka user the rights in docs/operating/kafka.md"
CHECKS = [
    Check(
        "kafka",
        (),
        _kafka,
        "start Kafka, or mend ADALLOC_KAFKA_BOOTSTRAP and its security settings",
    ),
    Check("topics", ("kafka",), _topics, _SEE_THE_RIGHTS),
    Check("replication", ("topics",), _replication, "read the broker's log"),
    Check("retention", ("redis", "topics"), _retention, "see the check of the campaigns"),
]
