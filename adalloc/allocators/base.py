"""What every allocator offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from adalloc.allocators.award import BatchState
from adalloc.model.arrays import Array
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput


@dataclass
class Allocator(ABC):
    """A decision rule. Its dataclass fields are its options, as in `greedy:remainder=true`.

    It has no I/O, clock or random state, and remembers nothing between batches: its decisions
    depend only on the batch, the state, the plan and the seed. That is why any worker can take over
    from any other, and why a replay agrees with a live run.
    """

    seed: int = 0
    remainder: bool = False  # let a campaign's last bid win, and charge only what is left

    name: ClassVar[str]
    uses_plan: ClassVar[bool] = False
    note_pages: ClassVar[int] = 0  # each page gives it two columns of `BatchState.notes`

    def learn(self, plan_input: PlanInput, plan: Plan) -> dict[str, Array]:
        """In the trainer: this rule's own tables for a new plan, each with a row per account."""
        return {}

    def can_use(self, plan: Plan) -> bool:
        """A rule needs its own tables. Adaptive has none, so any plan will do for it."""
        return self.name in (plan.allocator, "adaptive")

    def prepare(self, catalog: Catalog, plan: Plan | None) -> None:  # noqa: B027
        """In a worker: take up new campaigns or a new plan, which may be for older campaigns."""

    @abstractmethod
    def allocate(self, batch: Batch, state: BatchState) -> None:
        """Score each event's bids and `award` it, in order."""
