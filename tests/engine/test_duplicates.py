from adalloc.engine.duplicates import RecentIds
from tests.support.events import event, log_of


def fresh(recent, names):
    return "".join(recent.fresh(next(log_of([event(name) for name in names]))).ids)


def test_the_first_of_each_id_is_kept_in_order():
    recent = RecentIds()
    recent.remember(["a"])
    assert fresh(recent, "cabcb") == "cb"


def test_a_batch_that_was_never_committed_is_fresh_again():
    recent = RecentIds()
    assert [fresh(recent, "ab"), fresh(recent, "ab")] == ["ab", "ab"]


def test_a_batch_is_forgotten_once_the_later_ones_cover_the_window():
    recent = RecentIds(window=4)
    for batch, forgotten in (("ab", ""), ("cde", ""), ("f", "ab"), ("ghij", "abcdef")):
        recent.remember(list(batch))
        assert fresh(recent, "abcdefghij".partition(batch)[0] + batch) == forgotten
