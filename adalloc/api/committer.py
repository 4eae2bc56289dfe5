"""Requests that arrive while one commit is under way share the next. A lone one does not wait."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from adalloc.api.http import TryAgainError, cause_for_callers
from adalloc.api.source import ApiSource, DecisionRequest, NoticeRequest
from adalloc.errors import AdallocError, HaltedError, UnavailableError
from adalloc.ledger.redis.api import BacklogFullError
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_CATCH_UP_SECONDS = 0.25  # without news of others' spend, after which it asks Redis
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 2.0

_MOST_TURNS = 4


_MOST_UNBILLED_CLICKS = 50_000


class Committer:
    """It lives on the event loop, and does all that may block on one other thread."""

    def __init__(
        self, settings: Settings, source: ApiSource, health: Health, meters: Meters
    ) -> None:
        self.source, self._health, self._meters = source, health, meters
        self._most_waiting, self._batch_size = settings.api_queue, settings.batch_size
        self._waiting: list[tuple[DecisionRequest | NoticeRequest, asyncio.Future[None]]] = []
        self._arrived = asyncio.Event()
        self._trouble: str | None = "starting"  # as callers are told it
        self._is_full = False
        self.unbilled_clicks = UnbilledClicks(meters)
        self._thread = ThreadPoolExecutor(1, "commit")

    def submit(self, job: DecisionRequest | NoticeRequest) -> asyncio.Future[None]:
        """Done once what came of the job is in Redis. Either may raise UnavailableError."""
        if self._trouble:
            raise TryAgainError(self._trouble)
        if len(self._waiting) >= self._most_waiting:
            raise TryAgainError(f"{self._most_waiting:,} requests wait already (ADALLOC_API_QUEUE)")
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((job, done))
        self._arrived.set()
        return done

    async def submit_all(self, jobs: Sequence[DecisionRequest | NoticeRequest]) -> None:
        """Return once all of them are committed. If there is no room for all, none is taken."""
        if len(self._waiting) + len(jobs) > max(self._most_waiting, len(jobs)):
            raise TryAgainError(f"{self._most_waiting:,} requests wait already (ADALLOC_API_QUEUE)")
        for failure in await asyncio.gather(*map(self.submit, jobs), return_exceptions=True):
            if failure:
                raise failure

    async def run(self) -> None:
        """Commit what is submitted, through outages, until the task is cancelled."""
        loop, pause = asyncio.get_running_loop(), _FIRST_PAUSE_SECONDS
        while True:
            try:
                if self._trouble:
                    await loop.run_in_executor(self._thread, self.source.verify)
                    self._meters[metrics.BEHIND].set(0)
                    self._trouble, pause = None, _FIRST_PAUSE_SECONDS
                self._health.report(None)
                await self._serve(loop)
            except Exception as error:
                self._refuse_all(error)
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def close(self) -> None:
        self._thread.shutdown()
        if lost := len(self.unbilled_clicks):
            log.error("%d clicks that waited for Redis are lost unbilled", lost)

    async def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        if self.source.spend_age_seconds >= _CATCH_UP_SECONDS:
            await asyncio.sleep(0)  # the last answers go out first
            await loop.run_in_executor(self._thread, self.source.catch_up)
        if clicks := self.unbilled_clicks.oldest(self._batch_size):
            await loop.run_in_executor(self._thread, self.source.bill, list(clicks.values()))
            self.unbilled_clicks.remove(clicks)
        if not (self._waiting or self.unbilled_clicks):
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(_CATCH_UP_SECONDS):
                    await self._arrived.wait()
        else:
            await asyncio.sleep(0)  # the last answers go out, and their callers may ask again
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
        refusal = await loop.run_in_executor(self._thread, self._commit, jobs)
        del self._waiting[: len(batch)]
        for job, done in batch:
            if done.cancelled():
                continue
            if refusal and isinstance(job, DecisionRequest):
                done.set_exception(TryAgainError(refusal))
            else:
                done.set_result(None)

    def _commit(self, jobs: list[DecisionRequest | NoticeRequest]) -> str | None:
        """Returns why the requests have no answers, if the backlog is full."""
        if notices := [each for each in jobs if isinstance(each, NoticeRequest)]:
            self.source.bill(notices)
        try:
            if requests := [
                each for each in jobs if isinstance(each, DecisionRequest) and each.is_wanted
            ]:
                self.source.answer(requests)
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


class UnbilledClicks:
    """Clicks whose visitors were led on before Redis had the charge. They wait in this process.

    One whose first attempt did reach Redis does no harm here, since a click counts once.
    """

    def __init__(self, meters: Meters) -> None:
        self._by_token: dict[str, NoticeRequest] = {}  # so that one token cannot take all the room
        self._lost = meters[metrics.API_CLICKS_LOST]
        meters[metrics.API_CLICKS_WAITING].set_function(self.__len__)

    def __len__(self) -> int:
        return len(self._by_token)

    def add(self, token: str, click: NoticeRequest) -> None:
        if token in self._by_token:
            return
        if len(self) >= _MOST_UNBILLED_CLICKS:
            self._lost.inc()
            return
        self._by_token[token] = click
        if len(self) == 1:
            log.warning("clicks lead on, and wait in this process until they can be billed")
        elif len(self) == _MOST_UNBILLED_CLICKS:
            log.error(
                "%d clicks wait for Redis: further ones lead on unbilled", _MOST_UNBILLED_CLICKS
            )

    def oldest(self, count: int) -> dict[str, NoticeRequest]:
        """Return the oldest clicks by token. They stay here until they are removed."""
        return dict(islice(self._by_token.items(), count))

    def remove(self, tokens: Iterable[str]) -> None:
        for token in tokens:
            del self._by_token[token]
