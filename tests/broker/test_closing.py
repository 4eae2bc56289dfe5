import threading

from adalloc.broker.confluent import consumer
from adalloc.broker.confluent.link import Link
from adalloc.settings import Settings


def test_a_client_that_hangs_as_it_closes_is_left_behind(monkeypatch, caplog):
    may_close, has_closed = threading.Event(), threading.Event()

    class Hanging:
        def subscribe(self, *_, **__):
            pass

        def close(self):
            may_close.wait(10)
            has_closed.set()

    monkeypatch.setattr(Link, "connect", lambda *_: Hanging())
    monkeypatch.setattr(consumer, "_CLOSE_WAIT_SECONDS", 0.05)
    consumer.ConfluentConsumer(Settings(), "notices", "group").close()
    assert not has_closed.is_set()
    assert "the reader of notices has not closed" in caplog.text
    may_close.set()
    assert has_closed.wait(10)
