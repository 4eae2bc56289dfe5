"""What every repair does: halt the workers, and write the ledger only if it has not moved."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from adalloc.engine.commit import Snapshot
from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import halt, lift_halt, overwrite, read_whole
from adalloc.model.ledger import Ledger
from adalloc.model.progress import Position, SourceName

_REPAIRING = "a repair has begun; if it was cut short, run `adalloc ledger rebuild`"


@contextmanager
def halted(store: Store) -> Iterator[Snapshot]:
    """Workers check the ledger again when the halt is lifted, so lifting it is always safe."""
    ours = halt(store, _REPAIRING)
    try:
        yield read_whole(store)[0]
    except BaseException:
        if ours:
            lift_halt(store)
        raise


def write(
    store: Store,
    seen: Snapshot,
    positions: Mapping[SourceName, Position],
    ledger: Ledger | None = None,
    recent: Mapping[SourceName, list[str]] | None = None,
    forget_topic: bool = False,
) -> None:
    """This lifts the halt."""
    if not overwrite(store, seen, ledger or Ledger(), positions, recent or {}, forget_topic):
        raise AdallocError("the ledger changed meanwhile, so nothing was written: run this again")
