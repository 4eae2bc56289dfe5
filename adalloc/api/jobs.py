"""What a route hands to the committer, and gets back filled in."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b

from adalloc.engine.billing.notices import Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.model.event import Event


@dataclass(slots=True, eq=False)
class Question:
    """One request for decisions."""

    events: list[Event]
    records: list[bytes]  # the events as a log would hold them
    time: int
    key: str | None  # under which a repeat finds the answer; None if the caller gave no id
    base_url: str  # of its notices' URLs
    keeps_unserved: bool = True  # whether an answer with no ad in it is kept for a repeat too
    lines: Sequence[bytes] = ()  # a decision for each event
    is_repeat: bool = False
    is_wanted: bool = True  # one that is past its deadline is not decided, if that can be helped

    def answer(self) -> bytes:
        """What is kept for a repeat. Only older processes read the first line, for their URLs."""
        return b"\n".join([self.base_url.encode(), *self.lines])

    def repeat(self, answer: bytes) -> None:
        self.lines, self.is_repeat = answer.split(b"\n")[1:], True


@dataclass(slots=True, eq=False)
class Report:
    """One notice or purchase."""

    claim: Claim | Checkout
    is_too_old: bool = False


def key_of(kind: str, name: object) -> str:
    """Callers' text stays out of Redis's keys."""
    return blake2b(f"{kind} {name}".encode(), digest_size=16).hexdigest()
