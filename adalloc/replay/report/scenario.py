"""One campaign file's replay, and how it compares with another's on the same log."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from adalloc.model.campaign import Campaign
from adalloc.monitor.attributes import AttributeSurvey
from adalloc.replay import Replay
from adalloc.replay.report.recorder import Recorder
from adalloc.replay.report.troubles import Troubles
from adalloc.replay.report.verdicts import OFF_PACE, Verdict, judge


@dataclass(frozen=True)
class Scenario:
    name: str  # base or what-if
    file: str
    replay: Replay
    recorder: Recorder
    survey: AttributeSurvey
    troubles: Troubles

    @cached_property
    def verdicts(self) -> list[list[Verdict]]:
        """By run, and campaign in the order of the file."""
        campaigns = self.recorder.catalog.campaigns
        offered = self.recorder.offered.sums().sum(axis=0).tolist()
        missing = list(map(self.survey.missing, campaigns))
        runs = zip(self.replay.runs, self.recorder.bids, self.recorder.losses, strict=True)
        return [
            list(map(judge, campaigns, run.campaigns, bids.tolist(), offered, missing, lost.all()))
            for run, bids, lost in runs
        ]

    def off_pace(self, run: int) -> int:
        return sum(each.pace in OFF_PACE for each in self.verdicts[run])


class WhatIfChange(NamedTuple):
    """One campaign under both files; None under a file that does not have it."""

    id: str
    edit: str  # added, removed, the fields that differ, or nothing
    before: Verdict | None
    after: Verdict | None

    @property
    def name(self) -> str | None:
        return next(each.campaign.name for each in (self.after, self.before) if each)

    @property
    def spend(self) -> tuple[int, ...]:
        return tuple(each.result.spend_micros if each else 0 for each in (self.before, self.after))

    @property
    def impressions(self) -> tuple[int, ...]:
        return tuple(each.result.impressions if each else 0 for each in (self.before, self.after))


def changes(base: Scenario, what_if: Scenario) -> list[WhatIfChange]:
    """For the first allocator: the campaigns edited, then those moved, the largest move first."""
    old, new = ({v.campaign.id: v for v in each.verdicts[0]} for each in (base, what_if))
    pairs = ((name, old.get(name), new.get(name)) for name in old | new)
    found = [
        WhatIfChange(name, _edit(before, after), before, after) for name, before, after in pairs
    ]
    moved = [c for c in found if c.edit or len({*c.spend}) > 1 or len({*c.impressions}) > 1]
    return sorted(moved, key=lambda each: (not each.edit, -abs(each.spend[1] - each.spend[0])))


def _edit(before: Verdict | None, after: Verdict | None) -> str:
    if before is None or after is None:
        return "added" if after else "removed"
    return ", ".join(
        name.removesuffix("_micros")
        for name in Campaign.model_fields
        if getattr(before.campaign, name) != getattr(after.campaign, name)
    )
