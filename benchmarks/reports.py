"""The recorder's speed beside a worker's, and a month's report beside plain DuckDB.

    python benchmarks/reports.py [--events N] [--decisions N] [--json]

`--events 0` or `--decisions 0` leaves a part out. Each part also runs at a tenth or at ten times
its size, for memory. The first starts its own servers on loopback.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import pyarrow as pa
from rig.track import Track, local_servers, report

from adalloc.broker import open_broker
from adalloc.broker.scan import scan
from adalloc.model.periods import DAY
from adalloc.reports.query import make_report, parse_query
from adalloc.reports.schema import MEASURES, RAW, ROWS
from adalloc.reports.storage import open_storage
from adalloc.reports.writer import Writer
from adalloc.settings import load_settings

JUNE, DAYS, CAMPAIGNS, AT_ONCE = 20_605 * DAY, 30, 200, 1_000_000
ATTRIBUTES = {"placement": 50, "country": 30, "device": 3, "keyword": 10_000, "size": 6}
PLAIN = f"""SELECT campaign, ts // {DAY} AS utc_day, {", ".join(f"sum({n})" for n in MEASURES)}
FROM read_parquet(?, union_by_name = true, hive_partitioning = false) GROUP BY ALL"""


def manifest_of(folder):
    path = folder / "manifest.json"
    return json.loads(path.read_text()) if path.exists() else {}


def drained(site, name):
    """A new recorder on all that was published: decisions a second, and its most megabytes."""
    folder, settings = site.folder / f"{site.settings.namespace}-{name}", site.settings
    with open_broker(settings) as broker:
        topics = settings.decisions_topic, settings.charges_topic
        ends = [sum(each.end for each in broker.extents(topic).values()) for topic in topics]
    recorder = site.start("record", facts=folder)

    def share_read():
        offsets = manifest_of(folder).get("offsets", {})
        return sum(sum(offsets.get(topic, {}).values()) for topic in topics) / sum(ends)

    recorder.wait_until(share_read, timeout=600)  # as for the worker, its start is left out
    began, left = time.monotonic(), 1 - share_read()
    assert left, "it read everything in one turn: give more --events"
    recorder.wait_until(lambda: share_read() == 1, timeout=3600)
    rate = ends[0] * left / (time.monotonic() - began)
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{recorder.child.pid}/status").read_text())
    recorder.stop()
    files = manifest_of(folder)["files"]
    assert sum(each["rows"] for each in files if each["table"] in RAW) == sum(ends)
    return rate, int(peak[1]) / 1024


def publish_again(settings, times):
    """As if its sources had been repositioned so often, and had decided the same again."""
    with open_broker(settings) as broker, closing(broker.producer()) as producer:
        lines = [v for each in scan(broker, settings.decisions_topic) for v in each.values]
        for epoch in range(1, times + 1):
            for first in range(0, len(lines), 50_000):
                part = [b'%b,"epoch":%d}' % (v[:-1], epoch) for v in lines[first : first + 50_000]]
                producer.send(settings.decisions_topic, [v[:24].decode() for v in part], part)
                producer.flush()


def recorder_figures(events):
    """Each runs alone, since they would share two cores with the broker."""
    figures = {}
    with local_servers() as servers:
        for kind in ("bids", "attrs", "billed"):

            def record(site, kind=kind):
                figures[f"{kind}: recorder, events/s"], peak = drained(site, "once")
                if kind == "attrs":
                    publish_again(site.settings, 9)
                    figures[f"recorder's MB, for {events:,}"] = peak
                    rate, figures[f"recorder's MB, for {10 * events:,}"] = drained(site, "tenfold")
                    figures[f"{kind}: recorder, events/s for {10 * events:,}"] = rate

            lap = Track(*servers, kind=kind).fill(events).adalloc(events, then=record)
            figures[f"{kind}: worker, events/s"] = lap.events_per_second
    return figures


def made_up(rng, first, count, total):
    """Four in five are won, each at a price of its own. Values have long tails."""

    def labels(prefix, picks, mask=None):
        names = pa.array([f"{prefix}-{at}" for at in range(picks.max() + 1)])
        return names.take(pa.array(picks, mask=mask))

    def skewed(values):
        return ((values + 1) ** rng.random(count)).astype(np.int64) - 1

    number, is_won = first + np.arange(count), rng.random(count) < 0.8
    ts = JUNE + ((number + rng.random(count)) * (DAYS * DAY / total)).astype(np.int64)
    campaign, day = skewed(CAMPAIGNS), pa.array((ts // DAY).astype(np.int32), mask=~is_won)
    source = number // 2500 % 4  # a worker's batch has some of each of four partitions
    columns = dict.fromkeys((*MEASURES, "epoch"), np.zeros(count, np.int64)) | {
        **{"ts": ts, "day": day, "advertiser_day": day, "slot": np.ones(count, np.int32)},
        "advertiser": labels("advertiser", campaign // 4, ~is_won),
        "campaign": labels("campaign", campaign, ~is_won),
        "reason": pa.array(["no_candidates", "served"]).take(is_won.astype(np.int8)),
        **{"requests": np.ones(count, np.int64), "wins": is_won, "impressions": is_won},
        "spend_micros": is_won * rng.lognormal(7.8, 0.6, count).astype(np.int64),
        **{"source": source, "offset": number // 10_000 * 2500 + number % 2500},
    }
    arrays = [pa.array(columns.get(e.name, pa.nulls(count))).cast(e.type) for e in ROWS]
    rows = pa.table(arrays, schema=ROWS)
    for name, values in ATTRIBUTES.items():
        rows = rows.append_column(f"attr_{name}", labels(name, skewed(values)))
    return rows


def write_month(settings, decisions):
    """Through the recorder's own writer, and merged as it would leave them."""
    rng = np.random.default_rng(0)
    with closing(Writer(open_storage(settings.facts, settings), "benchmark")) as writer:
        for first in range(0, decisions, AT_ONCE):
            writer.add_decisions(made_up(rng, first, min(AT_ONCE, decisions - first), decisions))
        while writer.merge(settled_before=JUNE + (DAYS + 3) * DAY):
            writer.commit()
        writer.commit()


def most_megabytes(folder, by):
    """Of the command, in a process of its own."""
    asked = "--facts", folder, "--by", by, "--report-seconds", "600", "--csv", os.devnull
    program = "from adalloc.cli import main\ntry: main()\n"
    program += "finally: print(open('/proc/self/status').read())"
    said = subprocess.check_output([sys.executable, "-c", program, "report", *asked], text=True)
    return int(re.search(r"VmHWM:\s*(\d+)", said)[1]) / 1024


def month_figures(decisions):
    with TemporaryDirectory() as name:
        folder, settings = Path(name), load_settings(facts=name, report_seconds=600)
        write_month(settings, decisions)
        files = manifest_of(folder)["files"]
        raw = [str(folder / each["name"]) for each in files if each["table"] in RAW]
        by_day = parse_query("campaign,day", first="2026-06-01", last="2026-06-30")
        ways = {
            "report": lambda: make_report(settings, by_day).rows,
            "plain DuckDB": lambda: duckdb.connect().execute(PLAIN, [raw]).fetchall(),
            "report by attribute": lambda: make_report(settings, parse_query("attrs.country,day")),
        }
        seconds, answers = {way: [] for way in ways}, {}
        for way, ask in [*ways.items()] * 3:
            began = time.perf_counter()
            answers[way] = ask()
            seconds[way].append(time.perf_counter() - began)
        ours = sorted(tuple(map(row.get, MEASURES)) for row in answers["report"])
        assert ours == sorted(row[2:] for row in answers["plain DuckDB"])
        took = {way: median(each) for way, each in seconds.items()}
        stored = sum((folder / each["name"]).stat().st_size for each in files)
        return {f"{way}, seconds": each for way, each in took.items()} | {
            "times as fast as plain DuckDB": took["plain DuckDB"] / took["report"],
            "bytes for each decision, with roll-ups": stored / decisions,
            "report's MB": most_megabytes(name, "campaign,day"),
            "report's MB, by attribute": most_megabytes(name, "attrs.country,day"),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=600_000, help="for the recorder")
    parser.add_argument("--decisions", type=int, default=100_000_000, help="in the month")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = {"recorder": recorder_figures(options.events)} if options.events else {}
    for decisions in filter(None, (options.decisions // 10, options.decisions)):
        figures[f"month_of_{decisions}"] = month_figures(decisions)
    report(figures, options.json)


if __name__ == "__main__":
    main()
