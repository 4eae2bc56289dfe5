import numpy as np

from adalloc.model.batch import Batch, concatenate

BATCH = Batch(
    *(np.array([1, 2, 3]) * scale for scale in (1, 10, 100, 1000)),
    starts=np.array([0, 2, 2, 3]),
    campaign=np.array([7, 8, 9]),
    charge=np.array([70, 80, 90]),
    use=np.array([70, 80, 90]),
)
FIRST = (1, 10, 100, 1000, {7: 70, 8: 80})
EMPTY = (2, 20, 200, 2000, {})
LAST = (3, 30, 300, 3000, {9: 90})


def events(batch):
    bids = [{} for _ in range(batch.size)]
    for event, campaign, price in zip(batch.event, batch.campaign, batch.charge, strict=True):
        bids[event][campaign] = price
    return list(zip(batch.time, batch.draw, batch.floor, batch.prediction, bids, strict=True))


def test_events_keep_their_bids_when_cut_picked_and_joined():
    assert events(BATCH.between(1, 3)) == [EMPTY, LAST]
    assert events(BATCH.take(np.array([2, 0, 1, 0]))) == [LAST, FIRST, EMPTY, FIRST]
    assert events(concatenate([BATCH.between(2, 3), BATCH])) == [LAST, FIRST, EMPTY, LAST]
    assert events(concatenate([])) == []


def test_dropping_bids_keeps_every_event():
    kept = BATCH.keep_bids(np.array([False, True, False]))
    assert [each[-1] for each in events(kept)] == [{8: 80}, {}, {}]
