"""Put a question to several servers at once, so that a silent one does not hold up the rest."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import redis

from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.ledger.redis.endpoints import Endpoints, RedisNode
from adalloc.ledger.redis.refusals import explain

Answer = TypeVar("Answer")
Call = Callable[..., Any]  # sends a command, and returns the raw reply
Question = Callable[[RedisNode, Call], Answer]


class Survey:
    """All its questions together take no longer than the endpoints' timeout."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._endpoints, self._timeout = endpoints, endpoints.timeout
        self._deadline = time.monotonic() + self._timeout

    def ask(
        self, nodes: Iterable[RedisNode], question: Question[Answer], is_sentinel: bool = False
    ) -> dict[RedisNode, Answer]:
        """The answers. If there is none, it raises the most telling error.

        Once one has answered, the silent get only a share of the time, to leave some for the rest.
        """
        replies: SimpleQueue[tuple[RedisNode, Answer | Exception]] = SimpleQueue()

        def ask(node: RedisNode) -> None:
            try:
                replies.put((node, self._converse(node, question, is_sentinel)))
            except Exception as error:
                replies.put((node, error))

        outcomes: dict[RedisNode, Answer | Exception] = {
            node: UnavailableError(f"cannot use Redis at {node}: no answer in {self._timeout:g} s")
            for node in nodes
        }
        for node in outcomes:
            Thread(target=ask, args=(node,), daemon=True).start()
        until = self._deadline
        with suppress(Empty):
            for _ in range(len(outcomes)):
                node, outcome = replies.get(timeout=max(0, until - time.monotonic()))
                outcomes[node] = outcome
                if not isinstance(outcome, Exception):
                    until = min(until, time.monotonic() + self._timeout / 4)
        answers = {node: each for node, each in outcomes.items() if not isinstance(each, Exception)}
        errors = [each for each in outcomes.values() if isinstance(each, Exception)]
        if errors and not answers:
            raise min(errors, key=lambda error: isinstance(error, UnavailableError))
        return answers

    def _converse(self, node: RedisNode, question: Question[Answer], is_sentinel: bool) -> Answer:
        def call(*command: Any) -> Any:
            line.send_command(*command)
            return line.read_response()

        try:
            line = self._connect(node, is_sentinel)
            try:
                return question(node, call)
            finally:
                line.disconnect()
        except redis.RedisError as error:
            if is_sentinel and isinstance(error, redis.AuthenticationError):
                raise AdallocError(
                    f"the Sentinel at {node} refused this user: "
                    "mend ADALLOC_REDIS_SENTINEL_USERNAME or ADALLOC_REDIS_SENTINEL_PASSWORD"
                ) from None
            raise explain(error, str(node)) from None

    def _connect(self, node: RedisNode, is_sentinel: bool) -> Any:
        """Each Store's first connection is made here, so this is where a wrong option shows."""
        try:
            line = self._endpoints.pool(node, is_sentinel).make_connection()
            line.connect()
        except (TypeError, ValueError, OverflowError, ImportError) as error:
            raise InputError(
                f"an option in ADALLOC_REDIS_URL, or a Redis certificate, cannot be used: {error}"
            ) from None
        return line


class Greeting(NamedTuple):
    mode: str  # standalone, sentinel or cluster
    is_replica: bool


def greet(_: RedisNode, call: Call) -> Greeting:
    try:
        hello = fields(call("HELLO", 2))  # which, unlike INFO, every user may run
    except redis.ResponseError:  # a proxy, or Redis 5
        return Greeting("standalone", is_replica=False)
    return Greeting(hello.get("mode", b"").decode(), hello.get("role") == b"replica")


def fields(flat: list[Any]) -> dict[str, Any]:
    return {name.decode(): value for name, value in zip(flat[::2], flat[1::2], strict=True)}
