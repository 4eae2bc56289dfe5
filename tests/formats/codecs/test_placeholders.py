"""Ids that many people send must not share one person's frequency cap, however they come."""

import json

import pytest

from adalloc.formats.files.logs import read_log
from adalloc.model.campaign import Campaign
from adalloc.replay import replay
from tests.support.events import MIDNIGHT, event, outcomes, replayed

CAPPED = [Campaign(id="a", cpm_micros=1_000_000, frequency_cap=1)]
NOBODY = ["[IFA]", "${USER_ID}", "{{id}}", "%%ID%%", "00000000-0000-0000-0000-000000000000"]
USERS = [each for each in (*NOBODY, "kim", "0") for _ in range(2)]
SERVED = ["a", "a"] * len(NOBODY) + ["a", "frequency_cap"] * 2


@pytest.mark.parametrize(
    "form",
    [
        lambda user: {"user": user},
        lambda user: {"user": user, "prediction": "a"},
        lambda user: {"user_id": user, "bids": {"a": 1}},
        lambda user: {"visitorId": user, "geo": {"country": "DE"}},
    ],
    ids=["plain", "not plain", "alias", "flat"],
)
def test_in_a_record(form):
    events = [event(at, at, **form(user)) for at, user in enumerate(USERS)]
    assert outcomes(replayed(CAPPED, events)[0]) == SERVED


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_in_a_log(tmp_path, name):
    rows = [{"id": at, "ts": MIDNIGHT + at, "cookie_id": user} for at, user in enumerate(USERS)]
    lines = [",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]
    (tmp_path / name).write_text("\n".join(lines if "csv" in name else map(json.dumps, rows)))
    (run,) = replay(CAPPED, read_log([tmp_path / name]), allocators=["greedy"], optimum=False).runs
    assert run.unserved == {"frequency_cap": 2}
