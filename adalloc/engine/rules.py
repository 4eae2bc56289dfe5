"""What events are decided by: the campaigns, the allocator and its plan."""

from adalloc.engine.billing.holds import Lifetimes
from adalloc.engine.billing.tokens import Signer
from adalloc.engine.commit import Snapshot
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.encode import DecisionEncoder
from adalloc.engine.recorded import RecordedAttributes
from adalloc.model.batch import Chunk
from adalloc.model.bound import Tally


class Rules:
    """These change only when `engine` is set. `ledger.redis.rules.StoredRules` follow a
    deployment."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.encoder = DecisionEncoder(engine.catalog)
        self.recorded = RecordedAttributes()
        self.secret = b""  # for hashing users' ids
        self.signer = Signer([b""], "")
        self.lifetimes = Lifetimes()
        self.tracks_every_win = False  # or else only those of campaigns that state ads

    @property
    def uses_plan(self) -> bool:
        return self.engine.allocator.uses_plan

    def start_holding(self) -> None:
        """For events whose wins hold money although no campaign's billing says so."""
        self.engine.may_hold = True

    def refresh(self, snapshot: Snapshot) -> None:
        """Catch up with the versions that a snapshot names."""

    def tallies(self, chunk: Chunk, outcome: Outcome) -> dict[int, Tally]:
        """The chunk's share of the live ratio. A replay needs none: it solves for the optimum."""
        return {}
