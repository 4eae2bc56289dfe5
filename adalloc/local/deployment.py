"""adalloc's own commands as child processes, all with the same settings."""

import os
import sys
from collections.abc import Mapping, Sequence
from http.client import HTTPConnection, HTTPException
from itertools import count
from pathlib import Path

from adalloc.local.processes import LOOPBACK, Process, free_port
from adalloc.settings import PREFIX, Settings, load_settings


class ServiceProcess(Process):
    """A worker, a trainer, an API process or the console."""

    def __init__(self, command: list[object], log: Path, environment: Mapping[str, str]) -> None:
        self.port = free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        settings = "HTTP_ADDRESS", "CONSOLE_ADDRESS"  # the console has only the second
        address = {PREFIX + each: f"{LOOPBACK}:{self.port}" for each in settings}
        super().__init__(command, log, {**environment, **address})

    def get(self, path: str) -> tuple[int, str]:
        """The HTTP status and body; a status of 0 if nothing answers."""
        connection = HTTPConnection(LOOPBACK, self.port, timeout=30)
        try:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        except (OSError, HTTPException):
            return 0, ""
        finally:
            connection.close()

    def is_ready(self) -> bool:
        return self.get("/readyz")[0] == 200

    def await_ready(self, timeout: float = 180) -> None:
        self.wait_until(self.is_ready, timeout)


class Deployment:
    """It ignores the ADALLOC_ variables of this process, which may point at a real deployment."""

    program: Sequence[object] = (sys.executable, "-m", "adalloc")

    def __init__(self, folder: Path, **settings: object) -> None:
        self.folder = folder
        self._given = settings
        self._numbers = count(1)
        self._processes: list[Process] = []

    @property
    def settings(self) -> Settings:
        defaults = {name: field.default for name, field in Settings.model_fields.items()}
        return load_settings(**(defaults | self._given))

    def environment(self, **settings: object) -> dict[str, str]:
        inherited = {name: text for name, text in os.environ.items() if not name.startswith(PREFIX)}
        own = self._given | settings
        return inherited | {PREFIX + name.upper(): str(value) for name, value in own.items()}

    def start(self, *arguments: object, **settings: object) -> ServiceProcess:
        log = self.folder / f"{arguments[0]}-{next(self._numbers)}.log"
        command = [*self.program, *arguments]
        service = ServiceProcess(command, log, self.environment(**settings))
        self._processes.append(service)
        return service

    def close(self) -> None:
        for process in self._processes:
            process.child.terminate()
        for process in self._processes:
            process.stop()
