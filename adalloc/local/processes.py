"""Child processes that end when their owner does, and the ports that they listen on."""

import ctypes
import signal
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from adalloc.errors import AdallocError

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1
_recent_ports = deque[int](maxlen=100)


def free_port() -> int:
    """The system may offer a port again before its taker has bound it, so it skips recent ones."""
    while True:
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            port = int(probe.getsockname()[1])
        if port not in _recent_ports:
            _recent_ports.append(port)
            return port


def is_listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection((LOOPBACK, port), timeout=1):
        return True
    return False


class Process:
    """Its output goes to a log file. It has its own session, so that Ctrl-C reaches only us."""

    def __init__(
        self, command: Sequence[object], log: Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self.log = log
        self._command = list(map(str, command))
        self._environment = environment
        self.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Run the command. It may be run again after it has ended."""
        die_with_us = None
        if sys.platform == "linux":
            die_with_us = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL)
        with self.log.open("ab") as output:
            self.child = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=self._environment,
                cwd=self.log.parent,
                start_new_session=True,
                preexec_fn=die_with_us,
            )

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def check(self) -> None:
        if (status := self.child.poll()) is not None:
            raise AdallocError(f"{self.log.stem} ended with status {status}:\n{self._last_words()}")

    def wait_until(self, ready: Callable[[], object], timeout: float = 60) -> None:
        deadline = time.monotonic() + timeout
        while not ready():
            self.check()
            if time.monotonic() > deadline:
                raise AdallocError(
                    f"{self.log.stem} is not ready after {timeout:.0f} s:\n{self._last_words()}"
                )
            time.sleep(0.05)

    def stop(self, grace: float = 15) -> int:
        """Send SIGTERM, and SIGKILL after `grace` seconds. Return the exit status."""
        self.child.terminate()
        self.child.send_signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            return self.child.wait(grace)
        return self.kill()

    def kill(self) -> int:
        self.child.kill()
        return self.child.wait()

    def _last_words(self) -> str:
        return "\n".join(self.output().splitlines()[-20:])


def await_port(server: Process, port: int) -> None:
    try:
        server.wait_until(lambda: is_listening(port))
    except BaseException:
        server.kill()
        raise


def from_extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise AdallocError('the local servers are missing: pip install "adalloc[local]"') from None
