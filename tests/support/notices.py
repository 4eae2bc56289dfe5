"""Send notices, and read what they billed."""

import json
from contextlib import closing

from adalloc.broker.scan import scan
from tests.support.events import records


def notify(site, *notices):
    """Each is a type and a token, a dict, or bytes."""
    fields = [{"type": n[0], "token": n[1]} if isinstance(n, tuple) else n for n in notices]
    site.broker.ensure_topics([site.settings.notices_topic])
    with closing(site.broker.producer()) as producer:
        producer.send(site.settings.notices_topic, [None] * len(fields), records(fields))
        producer.flush()


def charges(site):
    found = scan(site.broker, site.settings.charges_topic)
    return [json.loads(value) for each in found for value in each.values]


def serve_notices(bench, count):
    def dealt_with():
        return sum(
            bench.metric("notices_total", outcome=o) for o in ("counted", "repeat", "invalid")
        )

    goal = dealt_with() + count
    bench.step_until(lambda: dealt_with() >= goal)
    bench.worker.finish()
