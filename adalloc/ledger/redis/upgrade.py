"""Split the one document of format 1 into records. One script does it, whole or not at all."""

import logging
import time
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.editing import Writes, entry_for, new_head, run_edit, stamped
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.records import Stored, all_fields, readable
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document
from adalloc.model.edits import replaced
from adalloc.model.history import UPGRADE, changes_made
from adalloc.model.periods import BEGINNING

log = logging.getLogger(__name__)

WAIT_SECONDS, QUIET_SECONDS = 30.0, 1.0


class FirstFormat(BaseModel):
    format: Literal[1]
    version: int = 0
    campaigns: list[Campaign] = []
    accounts: list[str] = []


def is_first_format(head: bytes) -> bool:
    return head.startswith(b'{"format":1,')


def upgrade(store: Store, head: bytes) -> None:
    """It does nothing if another process upgrades or edits first, so read the head again."""
    with readable("campaigns"):
        old = FirstFormat.model_validate_json(head)
    if not _await_older_processes(store, head):
        return
    if (first_release_at := read_snapshot(store).first_release_at) != BEGINNING:
        with store.redis() as client:  # see `ledger.redis.single_counts`
            client.hset(store.key("state"), "first_release_at", first_release_at)
    edit, empty = replaced(Document(), old.campaigns), Document()
    document = replace(empty.edited(edit), accounts=old.accounts)
    changes = stamped(changes_made(edit, empty, document), last_id=0, by=UPGRADE)
    # With a new version, an older process that was idle cannot commit until it has read the head.
    version = old.version and old.version + 1
    writes = Writes(
        read=Stored(head=head).digest,
        head=new_head(version, old.accounts, changes[-1].id if changes else 0),
        version=version,
        records=all_fields(document),
        accounts=old.accounts,
        changes=list(map(entry_for, changes)),
        may_pass_maxmemory=True,
        starts_afresh=True,
    )
    if run_edit(store, writes) is not None:
        log.info("the campaigns in Redis are now in format 2, which older releases refuse")


def _await_older_processes(store: Store, head: bytes) -> bool:
    """Wait until none commits or holds a lease. Returns False if the head changes meanwhile."""
    deadline, last_commits = time.monotonic() + WAIT_SECONDS, None
    while True:
        with store.redis() as client:
            commits = client.hget(store.key("state"), "commits") or b""
            sources = {b"api-0", *client.hgetall(store.key("positions"))}
            is_leased = client.exists(*(store.key(f"lease:{each.decode()}") for each in sources))
            if client.get(store.key("campaigns")) != head:
                return False
        if commits == last_commits and not is_leased:
            return True
        if time.monotonic() > deadline:
            raise AdallocError(
                f"{'an API process' if is_leased else 'a worker'} of an older adalloc is still "
                f"using Redis at {store.address}, and could not read the campaigns once they are "
                "upgraded: stop the older processes, then run this again"
            )
        last_commits = commits
        time.sleep(QUIET_SECONDS)
