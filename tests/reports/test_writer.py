import json

import pytest

from adalloc.errors import AdallocError, InputError
from adalloc.model.periods import DAY, HOUR
from adalloc.reports import sql
from adalloc.reports.reader import read_facts
from adalloc.reports.rows import DecisionRecord, decoded
from adalloc.reports.writer import WriterReplacedError
from adalloc.settings import load_settings
from tests.support.commands import adalloc
from tests.support.facts import NOON, add, as_values, charge, decision, held, sale, sums, writing


def test_each_record_counts_once_however_it_is_repeated(tmp_path):
    late = decision(3, None, 0, ts=5, day=None, reason="late")
    decisions = [decision(0), decision(0, item=1), decision(0, epoch=1), decision(0, partition=1)]
    decisions += [
        decision(0, partition=None, source="api-0"),
        held(2),
        late,
        decision(4, token="?"),
    ]
    charges = [charge(0, hold=2), sale("s1", 2, 4_000_000)]
    with writing(tmp_path) as writer:
        add(writer, decisions[:3] * 2, charges * 2)
        add(writer, decisions, charges)
        writer.merge(settled_before=NOON + 5 * DAY)
        add(writer, decisions, charges)
        writer.commit()
    assert sums(tmp_path, figure="requests") == {"a": 7, "None": 1}
    assert sums(tmp_path) == {"a": 305_000, "None": 0}
    assert sums(tmp_path, figure="sales_micros")["a"] == 4_000_000


def test_a_sale_takes_its_clicks_attributes_and_can_be_reversed(tmp_path):
    decisions = [
        held(n, ts=NOON - 3 * HOUR, item=n, product=product, attrs={"keyword": word})
        for n, (product, word) in enumerate([("milk", "dairy"), ("tea", "drink")])
    ]
    sales = [sale("s1", 0, 3_500_000), sale("s2", 0, -3_500_000, orders=-1)]
    sales += [sale("s3", 1, 3_500_000, product="tea"), sale("s4", 1, 900, product="tea", halo=True)]
    with writing(tmp_path) as writer:
        add(writer, decisions, [charge(0, hold=0), charge(1, hold=1), *sales])
        writer.commit()
    by = "product,slot,attrs.keyword"
    assert sums(tmp_path, by, "roas") == {"milk 1 dairy": 0, "tea 2 drink": 35 / 3}
    assert sums(tmp_path, "product", "orders") == {"milk": 0, "tea": 1}
    assert sums(tmp_path, "product", "halo_sales_micros") == {"milk": 0, "tea": 900}


def test_small_files_are_merged_under_a_reader_without_changing_a_sum(tmp_path):
    with writing(tmp_path) as writer:
        for number in range(8):
            add(writer, [decision(number, attrs={"size": "big"} if number > 2 else None)])
        writer.commit()

        def count(facts):
            if writer.merge():
                writer.commit()
            files = facts.manifest.files_of("decisions")
            return len(files), facts.select(f"SELECT count(*) FROM {sql.FILES}", files)

        assert read_facts(load_settings(facts=str(tmp_path)), count) == (1, [(8,)])
    assert len(list(tmp_path.glob("*/*/*"))) == 2
    assert sums(tmp_path, "attrs.size") == {"big": 5000, "None": 3000}


def test_what_was_not_committed_never_counts_and_an_overtaken_writer_stops(tmp_path):
    with writing(tmp_path) as first:
        add(first, [decision(0)])
        first.commit()
        add(first, [decision(1)])
        assert sums(tmp_path) == {"a": 1000}
        with writing(tmp_path) as second:
            assert len(list(tmp_path.glob("*/*/*"))) == 2
            add(second, [decision(1)])
            second.commit()
        for go_on in (first.commit, first.open):
            with pytest.raises(WriterReplacedError):
                go_on()
    assert sums(tmp_path) == {"a": 2000}


def test_damaged_or_later_facts_are_refused_by_name(tmp_path):
    with writing(tmp_path) as writer:
        add(writer, [decision(0)])
        writer.commit()
    (rollup,), manifest = tmp_path.glob("rollups/*/*"), tmp_path / "manifest.json"

    def complaint():
        return adalloc("report", "--facts", tmp_path).err

    rollup.write_bytes(rollup.read_bytes()[:100])
    assert "cannot read the facts" in complaint()
    rollup.unlink()
    assert "restore it from a backup" in complaint()
    manifest.write_text(json.dumps({"format": 2, "files": 7}))
    assert "format 2: upgrade" in complaint()
    manifest.write_text(json.dumps({"name": "a web app"}))
    assert "is not adalloc's" in complaint()
    manifest.unlink()
    with pytest.raises(InputError, match="no manifest"), writing(tmp_path):
        pass


def test_a_strangers_record_is_passed_over_but_a_later_adallocs_is_not():
    values = [None, b"{", b"\xff", *as_values([decision(0, day="never"), decision(1)])]
    assert [each.offset for each in decoded(DecisionRecord, values, "decisions")] == [1]
    with pytest.raises(AdallocError, match="decisions has a record of format 2"):
        decoded(DecisionRecord, as_values([decision(0, v=2)]), "decisions")
