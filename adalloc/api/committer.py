"""Requests that arrive while one commit is under way share the next. A lone one does not wait."""

import asyncio
import logging
from collections.abc import Sequence
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from adalloc.api.http import TryAgainError, cause_for_callers
from adalloc.api.jobs import Question, Report
from adalloc.api.source import ApiSource
from adalloc.api.unbilled_clicks import UnbilledClicks
from adalloc.errors import AdallocError, HaltedError, UnavailableError
from adalloc.ledger.redis.api import BacklogFullError
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

log = logging.getLogger(__name__)

# In seconds.
_CATCH_UP = 0.25  # without news of others' spend, after which it asks Redis
_USUAL_COMMIT = 0.02
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0

_MOST_TURNS = 4


class Committer:
    """It lives on the event loop, and does all that may block on one other thread."""

    def __init__(
        self, settings: Settings, source: ApiSource, health: Health, meters: Meters
    ) -> None:
        self.source, self._health, self._meters = source, health, meters
        self._most, self._batch_size = settings.api_queue, settings.batch_size
        self._waiting: list[tuple[Question | Report, asyncio.Future[None]]] = []
        self._arrived = asyncio.Event()
        self._trouble: str | None = "starting"  # as callers are told it
        self._is_full = False
        self.unbilled_clicks = UnbilledClicks(meters)
        self._thread = ThreadPoolExecutor(1, "commit")

    def submit(self, job: Question | Report) -> asyncio.Future[None]:
        """Done once what came of the job is in Redis. Either may raise UnavailableError."""
        if self._trouble:
            raise TryAgainError(self._trouble)
        if len(self._waiting) >= self._most:
            raise TryAgainError(f"{self._most:,} requests wait already (ADALLOC_API_QUEUE)")
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((job, done))
        self._arrived.set()
        return done

    async def submit_all(self, jobs: Sequence[Question | Report]) -> None:
        """As `submit`. If there is no room for all of them, none is taken."""
        if len(self._waiting) + len(jobs) > max(self._most, len(jobs)):
            raise TryAgainError(f"{self._most:,} requests wait already (ADALLOC_API_QUEUE)")
        for failure in await asyncio.gather(*map(self.submit, jobs), return_exceptions=True):
            if failure:
                raise failure

    async def run(self) -> None:
        """Until it is cancelled."""
        loop, pause = asyncio.get_running_loop(), _FIRST_PAUSE
        while True:
            try:
                if self._trouble:
                    await loop.run_in_executor(self._thread, self.source.verify)
                    self._meters[metrics.BEHIND].set(0)
                    self._trouble, pause = None, _FIRST_PAUSE
                self._health.report(None)
                await self._serve(loop)
            except Exception as error:
                self._refuse_all(error)
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    def close(self) -> None:
        self._thread.shutdown()
        if lost := len(self.unbilled_clicks):
            log.error("%d clicks that waited for Redis are lost unbilled", lost)

    async def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        if self.source.spend_age >= _CATCH_UP:
            await asyncio.sleep(0)  # the last answers go out first
            await loop.run_in_executor(self._thread, self.source.catch_up)
        if clicks := self.unbilled_clicks.oldest(self._batch_size):
            await loop.run_in_executor(self._thread, self.source.bill, list(clicks.values()))
            self.unbilled_clicks.remove(clicks)
        if not (self._waiting or self.unbilled_clicks):
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(_CATCH_UP):
                    await self._arrived.wait()
        # It takes turns of the loop to read the requests that have arrived, and no more than that.
        for _ in range(_MOST_TURNS):
            before = len(self._waiting)
            await asyncio.sleep(0)
            await asyncio.sleep(0)  # one to read a request, and one to start its route
            if len(self._waiting) == before:
                break
        if not (batch := self._waiting[: self._batch_size]):
            return
        jobs = [job for job, done in batch if not done.cancelled()]
        commit = self._thread.submit(self._commit, jobs)
        # Two busy threads would pass the interpreter's lock to and fro at every compiled loop. So
        # the event loop stands still for a commit, unless it is a slow one.
        futures.wait([commit], _USUAL_COMMIT)
        refusal = commit.result() if commit.done() else await asyncio.wrap_future(commit)
        del self._waiting[: len(batch)]
        for job, done in batch:
            if done.cancelled():
                continue
            if refusal and isinstance(job, Question):
                done.set_exception(TryAgainError(refusal))
            else:
                done.set_result(None)

    def _commit(self, jobs: list[Question | Report]) -> str | None:
        """Returns why the questions have no answers, if the backlog is full."""
        if reports := [each for each in jobs if isinstance(each, Report)]:
            self.source.bill(reports)
        try:
            if questions := [
                each for each in jobs if isinstance(each, Question) and each.is_wanted
            ]:
                self.source.answer(questions)
                self._is_full = False
        except BacklogFullError as error:
            if not self._is_full:
                log.error("requests for decisions are refused: %s", error)
            self._is_full = True
            return str(error)
        return None

    def _refuse_all(self, error: Exception) -> None:
        self._trouble = cause = cause_for_callers(error)
        if isinstance(error, AdallocError):
            cause = str(error)
        else:
            log.error("a commit failed", exc_info=error)
        if isinstance(error, HaltedError):
            self._meters[metrics.BEHIND].set(1)
        level = logging.WARNING if isinstance(error, UnavailableError) else logging.ERROR
        self._health.report(cause, level=level)
        for _, done in self._waiting:
            if not done.cancelled():
                done.set_exception(TryAgainError(self._trouble))
        self._waiting = []
