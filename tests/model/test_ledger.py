import pickle

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import TOTAL, Ledger, Postings, TableKind, dated_table_named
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
    copy, postings = Ledger(original.tables), Postings()
    for row, amounts in ((2, [4, 1]), (0, [2, 1]), (2, [1, 1])):
        postings.add_at(TOTAL, np.array([row]), slice(None), np.array([amounts]))
    assert postings.rows.tolist() == [0, 2]
    copy.add(postings)
    assert copy.tables["total"].tolist() == [[7, 2], [0, 0], [5, 2]]
    assert original.tables["total"].tolist() == [[5, 1]]


@pytest.mark.parametrize(
    ("name", "kind", "window"),
    [
        ("day:2026-03-08", TableKind.BILLED, "day"),
        ("span-week:2026-03-08", TableKind.BILLED, "week"),
        ("billing:2026-03-08", TableKind.BILLING, "day"),
        ("notes-heard:2026-03-08", TableKind.HEARD, "day"),
        ("notes-results:2026-03-08", TableKind.RESULTS, "day"),
        ("notes12:2026-03-08", TableKind.NOTES, "day"),
    ],
)
def test_released_names_of_tables_keep_their_meaning(name, kind, window):
    table = pickle.loads(pickle.dumps(dated_table_named(name)))
    assert (table, table.kind, table.window, str(table.day)) == (name, kind, window, "2026-03-08")
    assert dated_table_named("notes-silence:2026-03-08") is None
