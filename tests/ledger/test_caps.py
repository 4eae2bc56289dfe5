"""The contract that every ledger keeps for several frequency caps, rolling and shared ones."""

import zlib
from random import Random

import numpy as np
import pytest
from msgspec.structs import replace

from adalloc.engine.billing import viewers
from adalloc.engine.billing.holds import HoldRecord, mask_name
from adalloc.model.campaign import Campaign
from tests.support.events import DAY, HOUR, MIDNIGHT, event
from tests.support.ledgers import Process

SOURCES = (0, "api-1")
SHARED = {"advertiser": "acme", "advertiser_frequency_cap": "4 per 2 hours"}
FOUR = "1 per 30 minutes; 1 per day; 1 per 3 days; 1 per month"


def visit(name, second, campaign="a", user="u"):
    return event(name, second, bids={campaign: 0.001}, user=user)


def fits(wins, user, campaign, second):
    """The caps of the test below. A rolling window reaches twelve twelfths either way."""
    seen = [(name, time) for who, name, time in wins if who == user]
    own = [time for name, time in seen if name == campaign]
    shared = [time for name, time in seen if name in "ab"]
    if campaign in "ab" and sum(abs(t // 600 - second // 600) <= 12 for t in shared) >= 4:
        return False
    if campaign in "ac" and sum(abs(t // 300 - second // 300) <= 12 for t in own) >= 2:
        return False
    return campaign != "c" or len(own) < 9


@pytest.mark.parametrize("seed", range(3))
def test_racing_drafts_of_disordered_events_never_pass_a_cap(deployment, seed):
    deployment.load(
        Campaign(id="a", frequency_cap="2 per 60 minutes", **SHARED),
        Campaign(id="b", advertiser="acme"),
        Campaign(id="c", frequency_cap="2 per 60 minutes; 9 per day"),
    )
    chance, committed, verdicts = Random(seed), [], []
    processes = {source: Process(deployment, SOURCES) for source in SOURCES}
    for start in range(0, 12 * HOUR, HOUR // 4):
        drafts = {}
        for source, process in processes.items():
            asked = [
                (chance.choice("uv"), chance.choice("abc"), start + chance.randrange(HOUR))
                for _ in range(3)
            ]
            events = [visit(f"{start}-{at}", t, c, u) for at, (u, c, t) in enumerate(asked)]
            parts, wins = process.draft(source, events), []
            for each, winner in zip(asked, parts[0].outcome.campaign, strict=True):
                assert (winner >= 0) == fits(committed + wins, *each)
                wins += [each] * int(winner >= 0)
            drafts[source] = parts, wins
        raced = set()
        for source, (parts, wins) in drafts.items():
            verdicts.append(processes[source].service.commit(*parts))
            if verdicts[-1] == "committed":
                assert all(fits(committed + wins[:at], *each) for at, each in enumerate(wins))
                processes[source].sources[source].advance(parts[1][0])
                committed += wins
                raced = {user for user, *_ in wins}
            else:
                assert raced & {user for user, *_ in wins}
    assert set(verdicts) == {"committed", "over_limit"}


@pytest.mark.parametrize(("first", "second"), [(-1, 1), (1, -1)])
def test_a_race_across_two_records_of_a_rolling_cap_is_refused(deployment, first, second):
    deployment.load(Campaign(id="a", frequency_cap="1 per 12 hours"))  # a record for each UTC date
    slow = Process(deployment, SOURCES)
    draft = slow.draft("api-1", [visit(0, DAY + second)])
    Process(deployment, SOURCES).serve(0, [visit(1, DAY + first)])
    assert slow.service.commit(*draft) == "over_limit"


def test_a_race_within_the_room_of_a_rolling_cap_counts_both_wins(deployment):
    deployment.load(Campaign(id="a", frequency_cap="3 per 12 hours"))
    slow = Process(deployment, SOURCES)
    draft = slow.draft("api-1", [visit(0, HOUR)])
    Process(deployment, SOURCES).serve(0, [visit(1, 3 * HOUR)])
    assert slow.service.commit(*draft) == "committed"
    last = Process(deployment, SOURCES).draft(0, [visit(at, 4 * HOUR) for at in (2, 3)])
    assert last[0].outcome.campaign.tolist() == [0, -1]


def test_a_cap_that_is_added_leaves_the_counts_of_the_others(deployment):
    deployment.load(Campaign(id="a", frequency_cap=1))
    Process(deployment, SOURCES).serve(0, [visit(0, 0)])
    deployment.load(Campaign(id="a", frequency_cap="1 per day; 5 per week"))
    assert Process(deployment, SOURCES).draft(0, [visit(1, 1)])[0].outcome.campaign[0] == -1


class Held(Process):
    """`a` has as many caps as there can be, all of 1. `b` has one."""

    def __init__(self, deployment):
        most = {"frequency_cap": FOUR, "advertiser": "acme", "advertiser_frequency_cap": FOUR}
        deployment.load(
            Campaign(id="a", billing="impression", **most),
            Campaign(id="b", billing="impression", frequency_cap=1),
        )
        super().__init__(deployment, [0])
        self.serve(0, [visit(0, 0, "a"), visit(1, 0, "b"), visit(2, 0, "b", user=None)])

    def counts(self):
        """Of `a`'s eight caps, and `b`'s one."""
        frequency = self.draft(0, [visit("x", 1, "a"), visit("y", 1, "b")])[0].frequency
        return sorted(frequency.counts.tolist())


@pytest.mark.parametrize("end", ["cancel", "expiry"])
def test_an_unshown_ad_leaves_every_cap_and_a_late_notice_counts_in_every_one(deployment, end):
    process = Held(deployment)
    holds = process.holds(0)
    assert [len(each.viewer) for each in holds] == [12 + 8 * 8, 12 + 8, 0]
    assert process.counts() == [1] * 9
    if end == "cancel":
        process.notify(*(("cancel", each) for each in holds))
    else:
        process.service.expire_holds((MIDNIGHT + HOUR) * 1000)
    assert process.counts() == [0] * 9
    process.notify(*(("impression", each) for each in holds))
    assert process.counts() == [1] * 9


def test_viewers_that_were_written_for_one_cap_are_still_read(deployment):
    process = Held(deployment)
    hold, secret = process.holds(0)[1], process.service.rules.secret
    (viewer,) = viewers.unmasked([hold.viewer], [mask_name(hold)], secret)
    plain = int(viewer["counts"][0] // 2).to_bytes(4, "little") + viewer["user"].tobytes()
    record = HoldRecord.unpacked("0:0", 0, zlib.compress(bytes(48)) + b"\x02" + plain)
    assert record.viewers.tobytes() == viewer.tobytes()

    mask = np.frombuffer(hold.viewer, np.uint8) ^ np.frombuffer(viewer.tobytes(), np.uint8)
    earlier = (np.frombuffer(plain, np.uint8) ^ mask[:16]).tobytes()
    process.notify(("cancel", replace(hold, viewer=earlier)))
    assert process.counts() == [0] + [1] * 8
