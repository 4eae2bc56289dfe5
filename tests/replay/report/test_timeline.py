import numpy as np

from adalloc.model.periods import DAY, MINUTE
from adalloc.replay.report.timeline import MOST_STEPS, Timeline


def test_sums_stay_in_their_steps_as_the_log_grows_both_ways():
    rng, timeline, added = np.random.default_rng(0), Timeline(3), []
    for reach in (MINUTE, 50 * MINUTE, DAY, 400 * DAY):
        time = 20_000 * DAY + rng.integers(-reach, reach, 50)
        row, money, counts = rng.integers(3, size=100), rng.integers(99, size=100), rng.random(100)
        timeline.cover(int(time.min()), int(time.max()))
        timeline.add(time, np.arange(0, 101, 2), row, money, counts < 0.8)
        added += np.array([time.repeat(2), row, money]).T[counts < 0.8].tolist()

        expected = np.zeros((len(timeline.edges) - 1, 3, 2), np.int64)
        for moment, at, amount in added:
            expected[np.searchsorted(timeline.edges, moment, "right") - 1, at] += amount, 1
        assert len(expected) <= MOST_STEPS
        assert np.array_equal(timeline.sums(), expected)
