import numpy as np

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import HOUR
from tests.support.events import MIDNIGHT

START = MIDNIGHT * 1000


def ledger_of(tables):
    return Ledger({name: np.array(rows) for name, rows in tables.items()})


def test_an_account_reads_its_own_row_on_its_own_date():
    ledger = ledger_of(
        {
            "total": [[100, 10], [999, 99], [300, 30]],
            "day:2026-03-04": [[11, 1], [99, 9], [33, 3]],
            "day:2026-03-05": [[12, 2]],
        }
    )
    rows = {"campaign:tokyo": 0, "campaign:dropped": 1, "campaign:utc": 2, "campaign:new": 3}
    listed = [Campaign(id="new"), Campaign(id="utc"), Campaign(id="tokyo", timezone="Asia/Tokyo")]
    used = ledger.used(Catalog(listed, rows), START + 16 * HOUR)
    assert used[:, :4].tolist() == [[0, 0, 0, 0], [33, 3, 300, 30], [12, 2, 100, 10]]


def test_charging_a_copy_leaves_the_original_alone():
    original = ledger_of({"total": [[5, 1]]})
    copy = Ledger(original.tables)
    copy.add(ledger_of({"total": [[2, 1]]}))
    copy.add(ledger_of({"total": [[0, 0], [4, 1]]}))
    assert copy.tables["total"].tolist() == [[7, 2], [4, 1]]
    assert original.tables["total"].tolist() == [[5, 1]]
