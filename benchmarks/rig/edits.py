"""What one edit costs the process that makes it, and each other until it can go on with its
work."""

import time
from contextlib import ExitStack, closing
from functools import partial
from statistics import median

from adalloc.api.rules import ServingRules
from adalloc.engine.candidates import Candidates
from adalloc.engine.frequency import caps_of
from adalloc.formats.codecs import make_codec
from adalloc.ledger.redis.campaigns import edit_campaigns, make_edit, read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.rules import StoredRules
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.catalog import Catalog
from adalloc.model.document import Edit
from adalloc.model.ledger import Ledger
from adalloc.settings import load_settings
from adalloc.trainer.stored import StoredSample

# The fields that each edit sets in its nth round.
EDITS = {
    "pause": lambda n: {"status": "active" if n % 2 else "paused"},
    "budget": lambda n: {"daily_budget_micros": 5_000_000 + n},
    "creative": lambda n: {"creative": f"<p>{n:01000}</p>"},
    "price": lambda n: {"cpm_micros": 3_000_000 + n},
    "targeting": lambda n: {"targeting": Targeting(include={"section": (f"new-{n}",)})},
    "new campaign": lambda n: {"id": f"new-{n}"},
}
EVENT = b'{"id":"e","ts":1772612100,"attrs":{"section":"7"}}'


def edit_milliseconds(redis_url, count, rounds=5):
    """Medians of CPU time. Campaigns have targeting, 1 KB creatives and 500 advertisers."""
    settings = load_settings(redis_url=redis_url, namespace=f"edits-{count}")
    campaigns = [
        Campaign(
            id=f"c{at}",
            cpm_micros=2_000_000,
            daily_budget_micros=10_000_000,
            advertiser=f"a{at % 500}",
            targeting=Targeting(include={"section": (str(at % 300),)}),
            creative=f"<p>{at:01000}</p>",
        )
        for at in range(count)
    ]
    with ExitStack() as stack:
        editor, worker, api, trainer = (
            stack.enter_context(closing(Store(settings, timeout=60))) for _ in range(4)
        )
        edit_campaigns(editor, lambda _: campaigns)
        sample = StoredSample(trainer, Candidates(Catalog([])))
        keeps_sample = []
        others = {
            "a worker": partial(_decide, StoredRules(settings, worker), worker),
            "the API": partial(_decide, ServingRules(settings, api), api),
            "the trainer": lambda: keeps_sample.append(sample.take_up(read_catalog(trainer))),
        }
        _decide(StoredRules(settings, editor), editor)  # which loads the compiled loops
        figures = {f"start: {name}, {count}": _milliseconds(each) for name, each in others.items()}
        for edited, fields in EDITS.items():
            times = {name: [] for name in ("the editor", *others)}
            for number in range(rounds):
                campaigns[7] = campaigns[7].model_copy(update=fields(number))
                edit = Edit({campaigns[7].id: campaigns[7]})
                times["the editor"].append(_milliseconds(make_edit, editor, lambda _, e=edit: e))
                for name, take_up in others.items():
                    times[name].append(_milliseconds(take_up))
            figures |= {f"{edited}: {name}, {count}": median(each) for name, each in times.items()}
            figures[f"{edited}: the trainer keeps its sample, {count}"] = int(keeps_sample[-1])
    return figures


def _decide(rules, store):
    """Take up any edit, and decide one event."""
    rules.refresh(read_snapshot(store))
    if isinstance(rules, ServingRules):  # which would serve on meanwhile
        rules.catch_up()
    engine, (arrivals, _) = rules.engine, make_codec().decode([EVENT])
    batch, _ = engine.candidates.batch(arrivals)
    caps = caps_of(batch, arrivals.events, engine.catalog, b"")
    return engine.decide(batch, Ledger(), caps, caps.cap), engine.catalog.limit_by_row


def _milliseconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return (time.process_time() - began) * 1000
