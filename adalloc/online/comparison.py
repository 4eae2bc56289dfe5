"""What solving an instance reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple


class Figure(NamedTuple):
    method: str
    value: float


@dataclass(frozen=True)
class Comparison:
    """The paper's algorithm beside a baseline with no sample and an offline optimum or bound."""

    measure: str
    better: Literal["higher", "lower"]
    result: Figure
    baseline: Figure
    offline: Figure
    decisions: Sequence[object]  # the result's, one per arrival
    others: tuple[Figure, ...] = ()

    def ratio(self, figure: Figure) -> float | None:
        """The figure over the offline one, or None where that is zero."""
        return figure.value / self.offline.value if self.offline.value > 0 else None
