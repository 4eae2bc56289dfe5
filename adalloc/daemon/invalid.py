"""Stop when most of the stream is invalid, so that a bad deploy upstream cannot divert it all."""

from collections.abc import Mapping, Sequence

from adalloc.engine import outcomes
from adalloc.engine.source import SourceBatch
from adalloc.errors import InputError
from adalloc.settings import Settings


def require_mostly_valid(
    settings: Settings, batches: Sequence[SourceBatch], recent: Mapping[str, float]
) -> None:
    """Call it before the commit, so that the records which trip it stay unread.

    `recent` counts these batches too. It is the ledger's, so a restart does not begin it again.
    """
    dead = [letter for each in batches for letter in each.dead]
    records, invalid = outcomes.records_in(recent), round(recent.get(outcomes.INVALID, 0))
    if dead and records >= outcomes.RECENT and invalid > settings.max_invalid_share * records:
        raise InputError(
            f"stopping, because {invalid:,} of the last {records:,} records are invalid. The "
            f"latest is at {settings.impressions_topic} partition {dead[-1].partition} offset "
            f"{dead[-1].offset}: {dead[-1].reason}. Mend the producer, then serve with "
            "--max-invalid-share 1 to get past them"
        )
