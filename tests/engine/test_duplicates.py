import random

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


def test_it_agrees_with_a_set_as_the_ring_grows_and_turns():
    chance, recent, batches = random.Random(0), RecentIds(window=20), []
    for _ in range(300):
        names = chance.choices([chr(0x4E00 + at) for at in range(150)], k=chance.choice([1, 9, 70]))
        known = {name for batch in batches for name in batch}
        new = [name for name in dict.fromkeys(names) if name not in known]
        assert fresh(recent, names) == "".join(new)
        recent.remember(new)
        batches += [new] if new else []
        while sum(map(len, batches[1:])) >= 20:
            del batches[0]
