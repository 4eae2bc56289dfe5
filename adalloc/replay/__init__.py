"""The same engine and trainer over a log, in simulated time and with no services."""

from adalloc.replay.compare import Replay, replay
from adalloc.replay.results import CampaignResult, RunResult

__all__ = ["CampaignResult", "Replay", "RunResult", "replay"]
