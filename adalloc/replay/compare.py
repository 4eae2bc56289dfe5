"""Run several allocators side by side in one pass over a log."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from tempfile import TemporaryFile

import numpy as np

from adalloc.allocators import make_allocator
from adalloc.allocators.base import Allocator
from adalloc.engine.billing.history import OutcomeCounts
from adalloc.engine.billing.holds import DEFAULT_LIFETIMES, Lifetimes
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Outcome
from adalloc.engine.duplicates import DEFAULT_WINDOW, RecentIds
from adalloc.engine.terms import declined
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Chunk
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import DAY, HOUR
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE
from adalloc.replay.results import RunResult, Scorecard
from adalloc.replay.run import Run
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import Stream

Watcher = Callable[[int, Run, Chunk, Outcome], None]
"""Hears each part of the log as it is decided, with the allocator's place in the list."""


@dataclass(frozen=True)
class Replay:
    runs: list[RunResult]
    optimum_gap: float | None  # the true optimum is at most this share below the one reported
    duplicates: int
    unknown_bids: int
    history_ignored: int  # events that were not before the log's first


def replay(
    campaigns: Sequence[Campaign],
    events: Iterable[Arrivals],
    history: Iterable[Arrivals] = (),
    allocators: Sequence[str] = ("adaptive",),
    *,
    seed: int = 0,
    optimum: bool = True,
    sample_size: int = DEFAULT_SAMPLE_SIZE,
    duplicate_window: int = DEFAULT_WINDOW,
    watchers: Sequence[Watcher] = (),
    hold_seconds: int = DEFAULT_LIFETIMES.hold_ms // 1000,
    notice_hours: int = DEFAULT_LIFETIMES.notice_ms // HOUR,
    calendar: Calendar = NO_OCCASIONS,
    repeat_click_seconds: int = DEFAULT_LIFETIMES.repeat_click_ms // 1000,
    click_credit_days: int = DEFAULT_LIFETIMES.click_credit_ms // DAY,
) -> Replay:
    """Give each allocator the same events, from an empty ledger. See
    `formats.files.logs.read_log`."""
    catalog = Catalog(campaigns)
    candidates = Candidates(catalog)
    rules = [make_allocator(spec, seed) for spec in allocators]
    stream = Stream(candidates, duplicate_window)
    start, chunks = _start_of(stream.chunks(events))

    sample, outcomes, ignored = MemorySample(sample_size), OutcomeCounts(catalog), 0
    if start is not None:
        ignored = _learn(history, start, candidates, sample, outcomes, RecentIds(duplicate_window))
    lifetimes = Lifetimes(
        hold_ms=hold_seconds * 1000,
        notice_ms=notice_hours * HOUR,
        repeat_click_ms=repeat_click_seconds * 1000,
        click_credit_ms=click_credit_days * DAY,
    )
    known = outcomes.history(), lifetimes, calendar, outcomes.lessons
    runs = [
        (Run(candidates, rule, sample.copy(), *known), Scorecard(catalog, lifetimes.notice_ms))
        for rule in rules
    ]

    with ExitStack() as stack:
        hindsights = {}
        if optimum:
            from adalloc.replay.expected_optimum import LogOptimum  # SciPy is slow to load

            hindsights = {
                reserves: LogOptimum(
                    candidates, stack.enter_context(TemporaryFile()), lifetimes.notice_ms, rule
                )
                for reserves, rule in {_reserves(each, catalog): each for each in rules}.items()
            }
        for chunk in chunks:
            for hindsight in hindsights.values():
                hindsight.add(chunk)
            for place, (run, scorecard) in enumerate(runs):
                for part, outcome in run.serve(chunk):
                    scorecard.add(part, outcome)
                    for watcher in watchers:
                        watcher(place, run, part, outcome)
        # All runs share one optimum, so that their ratios compare. An equilibrium is its reserves'.
        solutions = [each.solve() for each in hindsights.values()]
        solution = max(solutions, key=lambda each: each.bound, default=None)
        equilibria = {key: each.equilibrium_revenue() for key, each in hindsights.items()}

    for run, _ in runs:
        run.finish()
    bound, gap = (None, None) if solution is None else (solution.bound, solution.gap)
    results = [
        scorecard.result(spec, run.ledger, bound, equilibria.get(_reserves(rule, catalog)))
        for spec, rule, (run, scorecard) in zip(allocators, rules, runs, strict=True)
    ]
    return Replay(results, gap, stream.duplicates, stream.unknown_bids, ignored)


def _reserves(rule: Allocator, catalog: Catalog) -> tuple[int, ...]:
    return (rule.reserve_micros, rule.reserve_click_micros) if catalog.has_auctions else ()


def _start_of(chunks: Iterator[Chunk]) -> tuple[int | None, Iterable[Chunk]]:
    """The time of the first event that is believed, and the chunks as they were."""
    seen = []
    for chunk in chunks:
        seen.append(chunk)
        if len(believed := chunk.batch.time[chunk.refused == 0]):
            return int(believed[0]), chain(seen, chunks)
    return None, seen


def _learn(
    history: Iterable[Arrivals],
    before: int,
    candidates: Candidates,
    sample: MemorySample,
    outcomes: OutcomeCounts,
    recent: RecentIds,
) -> int:
    """Sample the history, and return how many of its events came too late to be known."""
    ignored = 0
    for arrivals in history:
        fresh = recent.fresh(arrivals)
        recent.remember(fresh.ids)
        ignored += int((fresh.time >= before).sum())
        known = np.flatnonzero((fresh.time < before) & (declined(fresh) == 0))
        batch, _ = candidates.batch(fresh)
        sample.add(candidates.for_planning(batch), known)
        outcomes.add(fresh, batch, known)
    return ignored
