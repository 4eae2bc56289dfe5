from adalloc.model.periods import BUCKET, HOUR, MINUTE
from adalloc.model.progress import Position, Progress


def partition(clock, events_an_hour, committed_at=0):
    events = events_an_hour * clock // HOUR
    return Position(1, None, clock, clock, 0, events, committed_at)


def test_the_stream_is_at_its_partitions_mean_clock_weighted_by_traffic():
    progress = Progress({0: partition(10 * HOUR, 3000), 1: partition(14 * HOUR, 1000)})
    assert abs(progress.now - 11 * HOUR) < MINUTE
    assert progress.latest == 14 * HOUR


def test_a_partition_that_has_gone_quiet_holds_nobody_back():
    positions = {0: partition(HOUR, 1000), 1: partition(9 * HOUR, 1000, committed_at=HOUR)}
    assert Progress(positions).now == 9 * HOUR


def test_counts_are_completed_for_partitions_that_are_behind():
    progress = Progress({0: partition(400 * BUCKET, 1000), 1: partition(404 * BUCKET, 1000)})
    counts = progress.completed({399: 500, 400: 250, 401: 250, 403: 250})
    assert counts == {399: 500, 400: 500, 401: 500}


def test_nothing_is_known_before_the_first_event():
    assert Progress({0: Position()}).now is None
