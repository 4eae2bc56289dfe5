"""What both Kafka clients must do alike."""

from contextlib import ExitStack, closing

import pytest

from adalloc.broker.base import BrokerError
from adalloc.broker.scan import scan
from tests.support.site import eventually
from tests.support.topics import CLIENTS, filled


def test_topics_are_made_once_and_have_an_identity(broker):
    first, second, _ = broker.settings.topics
    assert (broker.extents(first), broker.identity(first)) == ({}, None)
    broker.create_topic(first, 3)
    broker.create_topic(first, 5)
    assert broker.ensure_topics([first, second]) == [second]
    assert (len(broker.partitions(first)), len(broker.partitions(second))) == (3, 1)
    assert broker.extents(first) == dict.fromkeys(range(3), (0, 0, 0))
    assert None is not broker.identity(first) != broker.identity(second)


def test_records_come_back_in_order_with_keys_times_and_tombstones(broker):
    topic = filled(broker, [b"one", None, b"\xff"], keys=["é", "gone", None])
    (records,) = scan(broker, topic)
    assert (records.offsets, records.values) == ([0, 1, 2], [b"one", None, b"\xff"])
    assert [records.key(at) for at in range(3)] == ["é".encode(), b"gone", None]
    assert records.time(0) > 1.7e12
    assert not records.headers(0)


def test_headers_come_back_in_order(broker):
    topic, headers = filled(broker, []), [("b", b"\xff"), ("a", b""), ("b", b"again")]
    with closing(broker.producer()) as producer:
        producer.send_one(topic, None, b"x", headers)
        producer.flush()
    (records,) = scan(broker, topic)
    assert list(records.headers(0)) == headers


def test_a_reader_starts_where_it_is_told_and_keeps_to_the_limit(broker):
    topic = filled(broker, [b"%d" % at for at in range(50)])
    with closing(broker.reader(topic)) as reader:
        for start, first in ((30, 30), (None, 0)):
            reader.start({0: start})
            (records,) = eventually(lambda: reader.poll(5, 0.2))
            assert records.offsets[0] == first
            assert len(records) <= 5
            assert reader.position(0) == records.offsets[-1] + 1


def test_a_member_learns_its_partitions_and_reads_from_where_it_is_started(broker):
    topic = filled(broker, [b"x"] * 10)
    with closing(broker.member(topic, broker.settings.group)) as member:
        eventually(lambda: (member.poll(10, 0.1), member.assignment.stable)[1])
        assert member.assignment.partitions == (0,)
        member.start({0: 4})
        assert eventually(lambda: member.poll(10, 0.2))[0].offsets[0] == 4
        member.note_progress({0: 5})


def test_members_join_their_group_although_they_are_busy_between_polls(broker):
    topic = filled(broker, [b"x"], partitions=2)
    with ExitStack() as stack:
        members = []

        def share_the_topic():
            for each in members:
                each.poll(10, 0)
            shares = [each.assignment.partitions for each in members]
            return all(shares) and sorted(sum(shares, ())) == [0, 1]

        for _ in range(2):
            members.append(
                stack.enter_context(closing(broker.member(topic, broker.settings.group)))
            )
            eventually(share_the_topic, timeout=45, pause=0.5)


def test_both_clients_send_a_key_to_the_same_partition(make_site):
    keys = [f"user-{at}" for at in range(40)]
    placed = []
    for client in CLIENTS:
        broker = make_site(kafka_client=client).broker
        topic = filled(broker, [key.encode() for key in keys], partitions=5, keys=keys)
        placed.append({v: each.partition for each in scan(broker, topic) for v in each.values})
    assert placed[0] == placed[1]
    assert len(set(placed[0].values())) == 5


def test_a_record_that_cannot_be_delivered_is_an_error(broker):
    with pytest.raises(BrokerError, match=f"writing to {broker.settings.impressions_topic}"):
        filled(broker, [b"." * 2_000_000])


@pytest.mark.parametrize(
    ("config", "cause"),
    [({"max.message.bytes": "100"}, "too ?large"), ({"cleanup.policy": "compact"}, "valid")],
)
def test_a_record_that_the_broker_refuses_is_an_error_with_its_cause(apache, broker, config, cause):
    with pytest.raises(BrokerError, match=f"(?i){broker.settings.impressions_topic}: .*{cause}"):
        filled(broker, [b"." * 1000], keys=[None], config=config)
