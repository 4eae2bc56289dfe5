"""`adalloc api`."""

from adalloc.cli.options import KAFKA, REDIS, REPORTS, SERVICE, with_settings
from adalloc.errors import InputError
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

_SERVER = ("httptools", "starlette", "uvicorn", "uvloop")
_LIBRARIES = {"api": _SERVER, "console": (*_SERVER, "python_multipart")}


@with_settings(
    *REDIS, *KAFKA, *SERVICE, "api_", "batch_size", "currency", "facts_attributes", *REPORTS
)
def api(settings: Settings) -> None:
    """Answer requests for ads over HTTP, on the same budgets as the workers."""
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
    require_extra("adalloc api")
    from adalloc.api import service

    service.serve(settings, health)


def require_extra(what: str, extra: str = "api") -> None:
    from importlib.util import find_spec

    if missing := [name for name in _LIBRARIES[extra] if not find_spec(name)]:
        lacks = f"{', '.join(missing)} not found"
        raise InputError(
            f"{what} needs the {extra} extra ({lacks}): pip install 'adalloc[{extra}]'"
        )
