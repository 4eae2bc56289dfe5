"""What a route hands to the committer, and gets back filled in."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b

from adalloc.billing.notices import Claim
from adalloc.model.event import Event


@dataclass(slots=True, eq=False)
class Question:
    """One request for decisions."""

    events: list[Event]
    records: list[bytes]  # the events as a log would hold them
    time: int
    key: str | None  # under which a repeat finds the answer; None if the caller gave no id
    base_url: str  # of its notices' URLs
    lines: Sequence[bytes] = ()  # a decision for each event
    is_repeat: bool = False
    is_wanted: bool = True  # one that is past its deadline is not decided, if that can be helped

    def answer(self) -> bytes:
        """What is kept for a repeat, so that it gets the same URLs from any process."""
        return b"\n".join([self.base_url.encode(), *self.lines])

    def repeat(self, answer: bytes) -> None:
        base_url, *self.lines = answer.split(b"\n")
        self.base_url, self.is_repeat = base_url.decode(), True


@dataclass(slots=True, eq=False)
class Report:
    """One notice."""

    claim: Claim
    is_too_old: bool = False


def key_of(kind: str, name: object) -> str:
    """Callers' text stays out of Redis's keys."""
    return blake2b(f"{kind} {name}".encode(), digest_size=16).hexdigest()
