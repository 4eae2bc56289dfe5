"""The campaigns in Redis: one versioned document, replaced whole or not at all."""

from collections.abc import Callable, Sequence
from hashlib import sha1
from typing import Literal

from pydantic import BaseModel, ValidationError

from adalloc.errors import AdallocError
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.store.connection import STATE_FORMAT, Store
from adalloc.store.spans import spans_to_sum


class Document(BaseModel):
    format: Literal[1] = 1
    version: int = 0
    campaigns: list[Campaign] = []
    # Every account there has ever been, in the order of the ledger's rows. None is ever removed,
    # which is why a campaign that is dropped and loaded again finds its spend as it left it.
    accounts: list[str] = []

    def catalog(self) -> Catalog:
        rows = {name: row for row, name in enumerate(self.accounts)}
        return Catalog(self.campaigns, rows, self.version)


def read_document(store: Store) -> Document:
    return _parse(_read(store))


def read_catalog(store: Store) -> Catalog:
    """Its version is 0 if no campaigns have been loaded."""
    return read_document(store).catalog()


def require_catalog(store: Store) -> Catalog:
    if not (catalog := read_catalog(store)).version:
        raise AdallocError(no_campaigns(store))
    return catalog


def no_campaigns(store: Store) -> str:
    return f"Redis at {store.address} holds no campaigns: run `adalloc campaigns load FILE`"


def edit_campaigns(
    store: Store, edit: Callable[[list[Campaign]], list[Campaign]]
) -> tuple[Document, Document]:
    """Returns the documents before and after. An error from `edit` changes nothing."""

    def edited(before: Document) -> Document:
        campaigns = edit(before.campaigns)
        accounts = list(dict.fromkeys([*before.accounts, *Catalog(campaigns).accounts]))
        if before.version and campaigns == before.campaigns:
            return before
        return Document(version=before.version + 1, campaigns=campaigns, accounts=accounts)

    return _update(store, edited)


def reserve_accounts(store: Store, names: Sequence[str]) -> list[str]:
    """Give these accounts rows in the ledger if they have none, and return every row's account."""

    def extended(before: Document) -> Document:
        accounts = list(dict.fromkeys([*before.accounts, *names]))
        if accounts == before.accounts:
            return before
        version = before.version and before.version + 1  # 0 stays: no campaigns are loaded yet
        return Document(version=version, campaigns=before.campaigns, accounts=accounts)

    return _update(store, extended)[1].accounts


def _update(store: Store, change: Callable[[Document], Document]) -> tuple[Document, Document]:
    """Apply a change, again if someone else's got in first.

    One that adds no account is made even in a full Redis, so that a campaign can always be paused.
    """
    while True:
        stored = _read(store)
        before = _parse(stored)
        if (after := change(before)) is before:
            return before, before
        digest = sha1(stored, usedforsecurity=False).hexdigest()
        text = after.model_dump_json(exclude_none=True)
        may_pass_maxmemory = after.accounts == before.accounts
        arguments = digest, text, after.version, STATE_FORMAT, int(may_pass_maxmemory)
        new_spans = set(after.catalog().spans) - set(before.catalog().spans)
        if store.run("replace_campaigns", *arguments, spans_to_sum(store, new_spans)):
            return before, after


def _read(store: Store) -> bytes:
    with store.redis() as client:
        return client.get(store.key("campaigns")) or b""


def _parse(stored: bytes) -> Document:
    try:
        return Document.model_validate_json(stored) if stored else Document()
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise AdallocError(
            f"the campaigns in Redis are damaged or need a newer adalloc: {place}: {fault['msg']}"
        ) from None
