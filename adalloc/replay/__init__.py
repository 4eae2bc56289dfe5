"""The same engine and trainer over a log, in simulated time and with no services."""

from adalloc.errors import InputError
from adalloc.formats.files.calendars import read_calendar
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.formats.files.logs import Problems, read_log
from adalloc.replay.compare import Replay, replay
from adalloc.replay.results import CampaignResult, RunResult

__all__ = [
    "CampaignResult",
    "InputError",
    "Problems",
    "Replay",
    "RunResult",
    "read_calendar",
    "read_campaigns",
    "read_log",
    "replay",
]
