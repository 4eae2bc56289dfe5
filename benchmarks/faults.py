"""Stream a day through three workers while things break, then audit the topics and the ledger.

    python benchmarks/faults.py                          # the audit must pass
    python benchmarks/faults.py --without-offset-check   # these five must not
    python benchmarks/faults.py --without-hold-check
    python benchmarks/faults.py --without-replica-wait
    python benchmarks/faults.py --without-repeat-check
    python benchmarks/faults.py --without-facts-lookup

Then it does the same to two API processes; `--faults 0` or `--api-faults 0` leaves a part out.

It starts three Apache Kafka brokers and Redis under Sentinel on loopback, and exits with 1 if the
audit finds a fault. Ctrl-C goes on to the audit after the current fault; a second one quits.
"""

import argparse
import csv
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from rig import api_faults, saboteur
from rig.audit import audit, read_topic
from rig.audit_facts import audit_facts
from rig.audit_sales import audit_sales
from rig.editor import PREPAID, Editor, InRedis, audit_edits
from rig.feeder import Feeder, day_writer, write_campaign_file
from rig.injections import KINDS, schedule
from rig.notifier import notifier
from rig.testbed import StuckError, Testbed

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.history import has_unsent


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=len(KINDS))
    parser.add_argument("--api-faults", type=int, default=len(api_faults.KINDS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", action="append", choices=KINDS, help="inject only this kind")
    parser.add_argument("--patience", type=float, default=300, help="seconds for any one wait")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the servers' data")
    parser.add_argument(saboteur.WITHOUT_OFFSET_CHECK, action="store_true")
    parser.add_argument(saboteur.WITHOUT_HOLD_CHECK, action="store_true")
    parser.add_argument(saboteur.WITHOUT_REPEAT_CHECK, action="store_true")
    parser.add_argument(saboteur.WITHOUT_FACTS_LOOKUP, action="store_true")
    parser.add_argument("--without-replica-wait", action="store_true")
    return parser.parse_args()


def stream(bed, feeder, names, events, injected):
    """Each fault gets an equal share of the events, and all must be decided before the next."""
    began = time.monotonic()
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.SIG_DFL))
    for number, name in enumerate(names, 1):
        if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:
            return
        kind, goal = KINDS[name], events * number // len(names)
        fault = kind.inject(bed)
        next(fault)
        feeder.start(goal, kind.seconds)
        bed.wait("the first events to be sent", feeder.is_under_way)
        next(fault, None)
        injected[name] += 1
        feeder.hurry()
        bed.wait("the events to be sent", feeder.is_done)
        bed.await_decided(feeder.records)
        print(f"{time.monotonic() - began:>6.0f} s {goal:>11,} events  {name}", flush=True)


def run(options, bed, folder, stack):
    campaigns = write_campaign_file(folder, options.seed, options.events)
    writer = stack.enter_context(day_writer(folder, options.seed, options.events))
    bed.start_services(campaigns)
    settings = bed.site.settings
    feeder = stack.enter_context(closing(Feeder(settings, writer, options.seed)))
    notices = stack.enter_context(notifier(folder, settings, options.seed))
    with campaigns.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    store = stack.enter_context(closing(Store(settings)))
    editor = stack.enter_context(closing(Editor(InRedis(store), rows[9]["id"], options.seed)))
    names, injected = schedule(options.faults, options.only, bed.random), Counter()
    stuck = 0
    try:
        stream(bed, feeder, names, options.events, injected)
        bed.await_whole()
        bed.wait("the last edit to be made", editor.finish)
        bed.wait("the changes to be published", lambda: not has_unsent(store))
        if notices.stop(grace=options.patience):
            notices.check()
        bed.await_billed(int(notices.output().split()[-1]))
        bed.await_recorded()
    except (StuckError, AdallocError) as error:
        print(error, flush=True)
        stuck = 1
    feeder.close()
    editor.close()
    notices.stop()
    bed.stop_services()
    status = bed.status()
    topics = [read_topic(bed.kafka.bootstrap, name) for name in settings.all_topics]
    seen, faults = audit(topics, campaigns, status, bed.billing())
    of_facts = audit_facts(folder / "facts", status, bed.billing(), seen["events"])
    notices_and_charges = (read_topic(bed.kafka.bootstrap, n) for n in settings.all_topics[-2:])
    of_sales = audit_sales(*notices_and_charges, bed.sales(), folder / "facts")
    prepaid = {row["id"] for row in rows if row["advertiser"] == PREPAID}
    billed = sum(each["spend_micros"] for each in status["campaigns"] if each["id"] in prepaid)
    for more_seen, more_faults in (
        of_facts,
        of_sales,
        audit_edits(editor, settings, store, billed),
    ):
        seen, faults = seen | more_seen, faults | more_faults
    faults["acknowledged events missing from Kafka"] = max(0, feeder.sent - seen["events"])
    seen["workers that started in an outage, and were started again"] = bed.refused_starts
    return injected, seen, faults | {"waits that ran out": stuck}


def run_api(options, bed, stack):
    flags = [saboteur.WITHOUT_REPEAT_CHECK] * options.without_repeat_check
    try:
        return api_faults.run_api_faults(stack, bed, options.api_faults, options.seed, flags)
    except (StuckError, AdallocError) as error:
        print(error, flush=True)
        return {}, {}, {"API: waits that ran out": 1}


def main():
    options = parse_options()
    with ExitStack() as stack:
        folder = options.keep or Path(stack.enter_context(TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        bed, parts = Testbed(stack, folder.absolute(), options), []
        if options.faults:
            parts.append(run(options, bed, folder.absolute(), stack))
        if options.api_faults and signal.getsignal(signal.SIGINT) is not signal.SIG_DFL:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            parts.append(run_api(options, bed, stack))
    injected, seen, faults = (dict(chain(*(part[at].items() for part in parts))) for at in range(3))
    for title, counts in (("Injected", injected), ("Seen", seen), ("Faults found", faults)):
        print(f"\n{title}", *(f"{count:>11,} {name}" for name, count in counts.items()), sep="\n")
    print("\nThe audit FAILED." if any(faults.values()) else "\nThe audit passed.")
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
