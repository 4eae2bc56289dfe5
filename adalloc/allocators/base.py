"""What every allocator offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar

from msgspec import Meta

from adalloc.allocators.award import BatchState
from adalloc.model.arrays import Array
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.money import MAX_BID, MICROS
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput

Reserve = Annotated[float, Meta(ge=0, le=MAX_BID / MICROS)]


@dataclass
class Allocator(ABC):
    """A decision rule. Its dataclass fields are its options, as in `greedy:remainder=true`.

    It has no I/O, clock or random state, and remembers nothing between batches: its decisions
    depend only on the batch, the state, the plan and the seed. That is why any worker can take over
    from any other, and why a replay agrees with a live run.
    """

    seed: int = 0
    remainder: bool = False  # let a campaign's last bid win, and charge only what is left
    # In currency units: the floors of auctions on an event that states none.
    reserve_cpm: Reserve = 0.01
    reserve_cpc: Reserve = 0.01
    passback_priority: int = 0  # at which outside demand competes

    name: ClassVar[str]
    uses_plan: ClassVar[bool] = False
    reads_every_account: ClassVar[bool] = False  # or else `BatchState` has only the bidders' set
    note_pages: ClassVar[int] = 0  # each page gives it two columns of `BatchState.notes`

    @property
    def reserve_micros(self) -> int:
        """For one impression."""
        return round(self.reserve_cpm * MICROS / 1000)

    @property
    def reserve_click_micros(self) -> int:
        return round(self.reserve_cpc * MICROS)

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
