"""`adalloc console`."""

from adalloc.cli.api import require_extra
from adalloc.cli.options import REDIS, REPORTS, with_settings
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings


@with_settings(*REDIS, *REPORTS, "console_", "calendar", "currency", "log_")
def console(settings: Settings) -> None:
    """Serve the web console, in which people book, edit and watch campaigns."""
    health = Health()
    health.stop_on_signals()
    set_up_logs(settings)
    require_extra("adalloc console", "console")
    from adalloc.console import service

    service.serve(settings, health)
