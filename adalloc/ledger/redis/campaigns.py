"""Read and edit the campaigns and advertisers in Redis. An edit is made whole or not at all."""

import getpass
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple
from weakref import WeakKeyDictionary

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.editing import Writes, new_head, run_edit, write_edit
from adalloc.ledger.redis.records import Stored, head_from, with_fields
from adalloc.ledger.redis.upgrade import is_first_format, upgrade
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.document import Document, Edit
from adalloc.model.edits import replaced
from adalloc.model.history import Change

# What each Store last read, so that it fetches and parses only the records that changed since.
# The first of each pair is without creatives, and the second with them.
_last_read = WeakKeyDictionary[Store, Stored](), WeakKeyDictionary[Store, Stored]()
_last_catalog = WeakKeyDictionary[Store, Catalog]()


class Edited(NamedTuple):
    before: Document
    after: Document
    changes: list[Change]


def read_document(store: Store, with_creatives: bool = True) -> Document:
    """Without creatives it has their outlines, and must not be edited or exported."""
    return read_stored(store, with_creatives).document


def read_catalog(store: Store) -> Catalog:
    """It has no creatives, only their outlines. Its version is 0 if no campaigns have been
    loaded."""
    document = read_document(store, with_creatives=False)
    catalog = _last_catalog[store] = document.catalog(_last_catalog.get(store))
    return catalog


def require_document(store: Store) -> Document:
    if not (document := read_document(store)).version:
        raise AdallocError(no_campaigns(store))
    return document


def require_catalog(store: Store) -> Catalog:
    if not (catalog := read_catalog(store)).version:
        raise AdallocError(no_campaigns(store))
    return catalog


def no_campaigns(store: Store) -> str:
    return f"Redis at {store.address} holds no campaigns: run `adalloc campaigns load FILE`"


def make_edit(store: Store, edit: Callable[[Document], Edit], by: str | None = None) -> Edited:
    """`edit` is asked again if someone else's got in first. An error from it changes nothing.

    `by` is the author for the history; by default, the user who runs this process.
    """
    while True:
        stored = read_stored(store)
        if written := write_edit(store, stored, edit(stored.document), by or _local_user()):
            after, changes = written
            _last_read[True][store] = after
            return Edited(stored.document, after.document, changes)


def edit_campaigns(
    store: Store, edit: Callable[[list[Campaign]], list[Campaign]]
) -> tuple[Document, Document]:
    """Replace all campaigns with what `edit` makes of them. Returns what was, and what is."""
    done = make_edit(store, lambda document: replaced(document, edit(list(document.campaigns))))
    return done.before, done.after


def reserve_accounts(store: Store, names: Sequence[str]) -> list[str]:
    """Give these accounts rows in the ledger if they have none, and return every row's account."""
    while True:
        stored = read_stored(store)
        known, version = stored.document.accounts, stored.document.version
        if (accounts := list(dict.fromkeys([*known, *names]))) == known:
            return accounts
        version = version and version + 1  # 0 stays: no campaigns are loaded yet
        head, new = new_head(version, accounts, stored.last_change), accounts[len(known) :]
        writes = Writes(read=stored.digest, head=head, version=version, records={}, accounts=new)
        if run_edit(store, writes) is not None:
            return accounts


def read_stored(store: Store, with_creatives: bool = True) -> Stored:
    """It upgrades campaigns of format 1 first."""
    known = _last_read[with_creatives].get(store, Stored())
    asked = known.digest if known.head else "", len(known.document.accounts)
    head, is_whole, new_accounts, *lists = store.run("read_records", *asked, int(with_creatives))
    if head == known.head and not is_whole:
        return known
    if is_first_format(head):
        upgrade(store, head)
        return read_stored(store, with_creatives)
    stated, document = head_from(head), Document() if is_whole else known.document
    accounts = document.accounts + [name.decode() for name in new_accounts]
    if len(accounts) < stated.accounts:  # new accounts would take the rows of others
        raise AdallocError(
            f"the campaigns in Redis are damaged: {store.key('accounts')} has lost entries"
        )
    flat = list(chain.from_iterable(lists))
    document = with_fields(
        document, dict(zip(map(bytes.decode, flat[::2]), flat[1::2], strict=True))
    )
    stored = Stored(replace(document, accounts=accounts, version=stated.version), head)
    _last_read[with_creatives][store] = stored
    return stored


def _local_user() -> str:
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):  # a container's user may have no name
        return "(command line)"
