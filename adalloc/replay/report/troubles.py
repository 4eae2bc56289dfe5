"""What went wrong with a replay's input, to be said before any of its figures."""

from typing import NamedTuple

from msgspec.structs import replace

from adalloc.engine.outcomes import DUPLICATE, INVALID, UNKNOWN_BIDS
from adalloc.model.causes import Cause, Why
from adalloc.model.decision import Reason
from adalloc.monitor import unserved
from adalloc.monitor.attributes import AttributeSurvey
from adalloc.replay import Replay
from adalloc.text import listed, sentence

# The optimum leaves these out too, so the ratio says nothing of them.
_DROPPED = (Reason.LATE.label, Reason.FUTURE.label, DUPLICATE, INVALID)
_REMEDIES = {  # where a deployment's do not apply
    Reason.LATE.label: "correct any wrong dates, and put the log in order of time",
    Reason.FUTURE.label: "correct the times at their source",
}


class Troubles(NamedTuple):
    headline: str  # empty unless a share of the optimum would mislead
    details: list[str]  # sentences

    @property
    def lines(self) -> list[str]:
        return [f"{self.headline}.", *self.details] if self.headline else self.details


def troubles_of(result: Replay, invalid: int, survey: AttributeSurvey) -> Troubles:
    run = result.runs[0]
    counts = run.unserved | {
        Reason.SERVED.label: run.impressions,
        DUPLICATE: result.duplicates,
        INVALID: invalid,
        UNKNOWN_BIDS: result.unknown_bids,
    }
    found = unserved.findings(counts, fewest=1)
    details = list(map(sentence, survey.findings()))
    details += [
        replace(each, remedy=_REMEDIES.get(each.reason, each.remedy)).text for each in found
    ]
    if missing := [each.id for each in run.campaigns if each.misses_target]:
        details.append(f"For {listed(missing)}, {Why(Cause.TARGET_RETURN).text()}.")
    records = run.events + result.duplicates + invalid
    headline = ""
    if not records:
        headline = "The log holds no events"
    elif not any(each.impressions for each in result.runs):
        headline = "Nothing was served"
        details = details or [f"The reasons: {_reasons(run.unserved)}."]
    elif any(each.reason in _DROPPED for each in found):
        dropped = sum(counts.get(reason, 0) for reason in _DROPPED)
        headline = f"{dropped:,} of the log's {records:,} records were left out"
    elif any(each.is_severe for each in found):
        headline = f"Only {run.impressions:,} of {run.events:,} events were served"
    return Troubles(headline, details)


def _reasons(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
