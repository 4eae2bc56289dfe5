import numpy as np
import pytest

from adalloc.trainer.reach import within_reach
from adalloc.trainer.traffic import Traffic
from tests.support.desk import traffic


def test_a_small_sample_gives_each_capped_campaign_its_true_share():
    batch = traffic([[5000, 5000, 5000]], 200, 0, 1)
    weight = np.random.default_rng(1).uniform(1, 3, batch.size)
    kept = within_reach(Traffic(batch, weight), np.array([0.2, 0.5, 1.0]))
    shares = np.bincount(kept.batch.campaign, kept.bid_weight) / weight.sum()
    assert shares == pytest.approx([0.2, 0.5, 1.0], abs=0.008)
