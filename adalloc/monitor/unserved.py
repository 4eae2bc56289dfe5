"""When much of the traffic goes unserved for one reason: say so, with the likely cause.

Spent budgets, pacing, schedules and frequency caps leave events unserved by design, so they are
never a finding.
"""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from adalloc.engine.outcomes import DUPLICATE, INVALID, UNKNOWN_BIDS
from adalloc.model.decision import Reason

UNKNOWN_CAMPAIGNS = "unknown_campaigns"

_FEWEST_RECORDS = 20


class _Diagnosis(NamedTuple):
    notable: float  # the share of the records from which it is a finding
    severe: float
    what: str
    cause: str
    remedy: str


DIAGNOSES = {
    Reason.LATE.label: _Diagnosis(
        *(0.1, 0.5, "were refused as late"),
        "they are older than the stream's clock allows, or wrongly dated events moved that clock",
        "send events in order of time; if the clock is wrong, run `adalloc ledger reset-clock`",
    ),
    Reason.FUTURE.label: _Diagnosis(
        *(0.1, 0.5, "were refused as future-dated"),
        "a producer's clock is wrong, or its `ts` is in another unit",
        "correct the times at their source; for made-up days, raise ADALLOC_MAX_HOURS_AHEAD",
    ),
    DUPLICATE: _Diagnosis(
        *(0.1, 0.5, "were dropped for repeating an id"),
        "the same events were sent twice, or `id` is not unique to an impression",
        "give each impression an id of its own",
    ),
    INVALID: _Diagnosis(
        *(0.1, 0.5, "were invalid"),
        "they are in another format, or lack a field",
        "read the reasons given for them, and check --input-format",
    ),
    UNKNOWN_CAMPAIGNS: _Diagnosis(
        *(0.1, 0.5, "had bids only for unknown campaigns"),
        "those campaigns are not loaded, or their ids are spelled otherwise",
        "add the campaigns, or correct the ids in the bids",
    ),
    Reason.NO_CANDIDATES.label: _Diagnosis(
        *(0.5, 0.95, "matched no campaign"),
        "the events lack the attributes or values that campaigns target, or little is booked",
        "try one of them with `adalloc explain`",
    ),
    Reason.PAUSED.label: _Diagnosis(
        *(0.5, 0.95, "matched only paused campaigns"),
        "campaigns were paused and not resumed",
        "check their `status`",
    ),
    Reason.OUT_OF_FLIGHT.label: _Diagnosis(
        *(0.5, 0.95, "matched only campaigns outside their flights"),
        "the flights have ended or not begun at the events' time",
        "compare their `start` and `end` with the events' `ts`",
    ),
    Reason.UNSUPPORTED.label: _Diagnosis(
        *(0.1, 0.5, "were declined"),
        "their `cur` leaves out ADALLOC_CURRENCY, a floor is in another currency or is no price, "
        "or they have a `qty.multiplier`",
        "try one of them with `adalloc explain`",
    ),
    Reason.BLOCKED.label: _Diagnosis(
        *(0.5, 0.95, "blocked every campaign that matched"),
        "the requests allow only certain seats, deals, categories or media",
        "give campaigns their `seat` and deals, and try one request with `adalloc explain`",
    ),
    Reason.NO_FIT.label: _Diagnosis(
        *(0.5, 0.95, "matched only campaigns with no ad that fits"),
        "the ads have other sizes than the events' `size`, or break a rule of duration or type",
        "add ads that fit, and try one event with `adalloc explain`",
    ),
    Reason.NO_MARKUP.label: _Diagnosis(
        *(0.1, 0.5, "matched only campaigns with nothing to show"),
        "those have no `creative_id`, and no `creative` that suits the imp's medium",
        "give them one or the other",
    ),
    Reason.INSECURE.label: _Diagnosis(
        *(0.1, 0.5, "asked for https, which no matching campaign could keep to"),
        "a creative has an http:// URL, or the notices' URLs use http",
        "use https in the creatives and in ADALLOC_API_URL",
    ),
    Reason.NO_NOTICES.label: _Diagnosis(
        *(0.1, 0.5, "matched campaigns whose notices have stopped"),
        "their impressions or clicks are no longer reported, so their ads would be given away",
        "check that the notice URLs are called, or that notices reach their topic",
    ),
    Reason.BELOW_FLOOR.label: _Diagnosis(
        *(0.5, 0.95, "had no bid that met the floor"),
        "floors may be given as CPMs",
        "give `floor` as the price of one impression",
    ),
}


class UnservedWarning(Struct, frozen=True):
    reason: str
    share: float  # of the records
    is_severe: bool
    found: str
    remedy: str

    @property
    def cause(self) -> str:
        return DIAGNOSES[self.reason].cause

    @property
    def text(self) -> str:
        return f"{self.found}. To mend it, {self.remedy}."


def findings(counts: Mapping[str, float], fewest: int = _FEWEST_RECORDS) -> list[UnservedWarning]:
    """Return the warnings, largest first. `counts` are those of `engine.outcomes`."""
    by_reason = {name: count for name, count in counts.items() if name != UNKNOWN_BIDS}
    records = sum(by_reason.values())
    if records < fewest:
        return []
    # An event whose bids were all unknown is decided as one that had none.
    unmatched = by_reason.get(Reason.NO_CANDIDATES.label, 0)
    by_reason[UNKNOWN_CAMPAIGNS] = min(unmatched, counts.get(UNKNOWN_BIDS, 0))
    by_reason[Reason.NO_CANDIDATES.label] = unmatched - by_reason[UNKNOWN_CAMPAIGNS]
    found = []
    for reason, rule in DIAGNOSES.items():
        if (share := by_reason.get(reason, 0) / records) >= rule.notable:
            said = f"{share:.0%} of the events {rule.what}: {rule.cause}"
            found.append(UnservedWarning(reason, share, share >= rule.severe, said, rule.remedy))
    return sorted(found, key=lambda each: -each.share)
