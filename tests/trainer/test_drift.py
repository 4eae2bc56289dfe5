import numpy as np
import pytest

from adalloc.trainer.drift import measure_drift
from tests.support.desk import forecast_at, traffic

A, B, C = np.eye(3, dtype=np.int64) * 1000


def drift(yesterday, today, rate=4000, usual_rate=4000):
    """Half an hour after traffic has changed."""
    seen = traffic(yesterday, usual_rate, -24, 0), traffic(today, rate, 0, 0.5)
    return measure_drift(forecast_at(0.5, len(today[0]), *seen))


def sparse_kinds(campaigns):
    """So many that hardly two events have the same bidders."""
    return 1000 * (np.random.default_rng(0).random((5000, 60)) < 0.15 * campaigns)


@pytest.mark.parametrize("rate", [100, 4000])
@pytest.mark.parametrize("kinds", [[A, B, C], sparse_kinds(np.ones(60))], ids=["few", "many"])
def test_sampling_noise_is_not_drift(kinds, rate):
    assert drift(kinds, kinds, rate, rate).distance < 0.1


@pytest.mark.parametrize(("today", "distance"), [([A, A, A, B], 0.25), ([A, C], 0.5), ([C], 1)])
def test_a_change_of_mix_is_its_total_variation_distance(today, distance):
    assert drift([A, B], today).mix == pytest.approx(distance, abs=0.05)


def test_a_change_shows_by_campaign_where_every_event_is_its_own_type():
    half = np.arange(60) < 30
    assert drift(sparse_kinds(np.ones(60)), sparse_kinds(2 * half)).mix > 0.4


def test_lost_and_extra_volume_are_told_apart_from_the_mix():
    assert drift([A, B], [A, B], 1000) == pytest.approx((0, 0.7), abs=0.06)
    assert drift([A, B], [A, B], 16_000) == pytest.approx((0, 0.7), abs=0.06)


def test_without_a_forecast_there_is_no_drift():
    assert measure_drift(forecast_at(0.25, 3, traffic([A], 1000, 0, 0.25))).distance == 0
