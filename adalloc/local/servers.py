"""What the local servers share."""

from importlib import import_module
from typing import Any

from adalloc.errors import AdallocError
from adalloc.local.processes import Process, is_listening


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
