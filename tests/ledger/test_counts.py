"""The contract that every ledger keeps for the frequency counts that holds take."""

import zlib

import numpy as np
import pytest

from adalloc.engine.billing.holds import HoldRecord
from adalloc.engine.billing.notices import Claim
from adalloc.errors import AdallocError
from adalloc.model.campaign import Campaign
from adalloc.model.periods import HOUR
from tests.support.events import MIDNIGHT, event
from tests.support.ledgers import Process

LATER = MIDNIGHT * 1000 + HOUR


class Visitors(Process):
    """One campaign, `a`, with a cap of 2. Campaign `b` shares its users' records."""

    def __init__(self, deployment, billing="impression", **fields):
        deployment.load(
            Campaign(id="a", billing=billing, frequency_cap=2), Campaign(id="b", frequency_cap=1)
        )
        super().__init__(deployment, [0])
        self._fields, self._events = fields, 0

    def visit(self, user="u", times=1, campaign="a"):
        """Returns how many of the visits the campaign won."""
        first, self._events = self._events, self._events + times
        fields = {"user": user, "bids": {campaign: 0.001}, **self._fields}
        self.serve(0, [event(at, **fields) for at in range(first, self._events)])
        decisions = self.service.ledger.source(0).outboxes[-1].decoded()
        return sum(each.campaign == campaign for each in decisions)

    def fill_cap(self, user="u"):
        assert self.visit(user, times=3) == 2
        return self.holds(0)


def test_an_expired_hold_gives_its_count_back_unless_its_ad_was_shown(deployment):
    process = Visitors(deployment)
    assert process.visit(campaign="b") == 1
    shown, _ = process.fill_cap()
    process.fill_cap("other")
    process.notify(("impression", shown))
    process.service.expire_holds(LATER)
    assert process.visit(times=3) == 1
    assert process.visit("other", times=3) == 2
    assert process.visit(campaign="b") == 0


def test_a_lost_bid_gives_its_count_back_at_once_and_only_once(deployment):
    process = Visitors(deployment, "decision", terms={"request": "r", "hold": True})
    lost, won = process.fill_cap()
    process.notify(("cancel", lost), ("cancel", lost), ("impression", won), ("cancel", won))
    assert process.visit(times=3) == 1
    process.notify(("impression", process.holds(0)[0]), ("cancel", lost))
    process.service.expire_holds(LATER)
    assert process.visit() == 0


@pytest.mark.parametrize("notice", ["impression", "click"])
def test_a_late_notice_takes_the_count_again(deployment, notice):
    process = Visitors(deployment)
    late, _ = process.fill_cap()
    process.service.expire_holds(LATER)
    process.notify((notice, late))
    process.notify(("click", late))
    assert process.visit(times=3) == 1


def test_a_notice_that_races_its_holds_expiry_is_billed_again_on_the_new_state(deployment):
    process = Visitors(deployment, "click")
    first, racing = process.fill_cap()
    process.notify(("impression", first))
    bill = process.service.bill([Claim("impression", racing, racing.price_micros)])
    Process(deployment, []).service.expire_holds(LATER)
    assert process.service.commit_bill(bill) == "stale"
    process.notify(("impression", racing))
    assert process.visit() == 0


def test_an_ad_that_was_shown_and_not_clicked_keeps_its_count(deployment):
    process = Visitors(deployment, "click")
    shown, _ = process.fill_cap()
    process.notify(("impression", shown))
    process.service.expire_holds(LATER)
    assert process.visit(times=3) == 1


def test_counts_stay_for_a_campaign_that_reports_only_clicks(deployment):
    process = Visitors(deployment, "click")
    process.fill_cap()
    process.service.expire_holds(LATER)
    assert process.visit() == 0


def test_two_tokens_do_not_show_that_they_are_for_one_user(deployment):
    first, second = (
        np.frombuffer(each.viewer, np.uint8) for each in Visitors(deployment).fill_cap()
    )
    assert (first != second).mean() > 0.5


def test_a_record_of_a_later_format_is_refused():
    with pytest.raises(AdallocError, match="holds has format 4, which needs a newer adalloc"):
        HoldRecord.unpacked("0:0", 0, zlib.compress(bytes(48)) + b"\x04")
