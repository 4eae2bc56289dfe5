"""Whether a service is alive and ready, and whether it has been asked to stop."""

import logging
import signal
import threading
import time

log = logging.getLogger(__name__)

_STUCK_AFTER_SECONDS = 600  # without a turn of the main loop
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 3.0


class Health:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._troubles = {"main": "starting"}
        self._beat = time.monotonic()
        self._pause = _FIRST_PAUSE_SECONDS

    @property
    def trouble(self) -> str | None:
        """Why the service is not ready."""
        return (
            "stopping" if self.stopping.is_set() else next(iter([*self._troubles.values()]), None)
        )

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._beat < _STUCK_AFTER_SECONDS

    def stop_on_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.stopping.set())

    def report(self, trouble: str | None, part: str = "main", level: int = logging.WARNING) -> None:
        """Say how one part of the service is doing. Only a change is logged."""
        if part == "main":
            self._beat = time.monotonic()
        if trouble == self._troubles.get(part):
            return
        if trouble is not None:
            self._troubles[part] = trouble
            log.log(level, "not ready: %s", trouble)
            return
        del self._troubles[part]
        self._pause = _FIRST_PAUSE_SECONDS
        if not self._troubles:
            log.info("ready")

    def report_stall(self, after_seconds: int) -> None:
        """Report a main loop that hangs. It cannot say so itself, so another thread calls this."""
        is_stalled = time.monotonic() - self._beat >= after_seconds and "main" not in self._troubles
        trouble = f"the main loop has not turned for {after_seconds} seconds"
        self.report(trouble if is_stalled else None, "stall", logging.ERROR)

    def back_off(self, trouble: str, level: int = logging.WARNING) -> None:
        """Report trouble in the main loop, and wait longer each time until it is ready again."""
        self.report(trouble, level=level)
        self.stopping.wait(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
