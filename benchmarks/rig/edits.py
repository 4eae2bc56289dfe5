"""What one edit costs: the process that makes it, and a worker until it can match events again."""

import time
from contextlib import closing
from statistics import median

from adalloc.ledger.redis.campaigns import edit_campaigns, make_edit
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.rules import StoredRules
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.document import Edit
from adalloc.settings import load_settings

# The fields that each edit sets in its nth round.
EDITS = {
    "pause": lambda n: {"status": "active" if n % 2 else "paused"},
    "budget": lambda n: {"daily_budget_micros": 5_000_000 + n},
    "price": lambda n: {"cpm_micros": 3_000_000 + n},
}


def edit_milliseconds(redis_url, count, rounds=7):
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
    with (
        closing(Store(settings, timeout=60)) as editor,
        closing(Store(settings, timeout=60)) as store,
    ):
        edit_campaigns(editor, lambda _: campaigns)
        rules = StoredRules(settings, store)

        def take_up():
            rules.refresh(read_snapshot(store))
            return rules.engine.candidates._targeting, rules.engine.catalog.limit_by_row

        figures = {f"a worker's start, {count}": _milliseconds(take_up)}
        for name, fields in EDITS.items():
            made, taken_up = [], []
            for number in range(rounds):
                edit = Edit({"c7": (was := campaigns[7].model_copy(update=fields(number)))})
                made.append(_milliseconds(make_edit, editor, lambda _, edit=edit: edit))
                taken_up.append(_milliseconds(take_up))
                campaigns[7] = was
            figures[f"{name}: the editor, {count}"] = median(made)
            figures[f"{name}: a worker, {count}"] = median(taken_up)
    return figures


def _milliseconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return (time.process_time() - began) * 1000
