"""What is said of replicas that the tests' one broker cannot have."""

import pytest

from adalloc.broker.base import Replicas
from adalloc.broker.layout import sound_config
from adalloc.broker.provision import risks
from adalloc.settings import load_settings


@pytest.mark.parametrize(
    ("replicas", "needed", "expected"),
    [
        (Replicas(0, 3, 3), 2, []),
        (Replicas(0, 3, 3), 1, [("min.insync.replicas is 1", False)]),
        (Replicas(0, 3, 2), 2, [("a replica out of sync", False)]),
        (Replicas(0, 3, 1), 2, [("too few replicas in sync", True)]),
        (Replicas(None, 3, 0), 2, [("has no leader", True)]),
        (Replicas(0, 2, 2), 2, [("replication factor of 2", False)]),
    ],
)
def test_only_three_replicas_with_two_needed_are_without_risk(replicas, needed, expected):
    config = sound_config(load_settings(), "decisions", 3) | {"min.insync.replicas": str(needed)}
    found = list(risks({0: replicas}, config, is_written=True))
    for risk, (words, is_fault) in zip(found, expected, strict=True):
        assert (words in risk.found, risk.is_fault) == (True, is_fault)
