"""The stored records, as one user may read and edit them. Routes and pages have no other way in."""

import logging
from collections.abc import Callable

from adalloc.errors import NotFoundError
from adalloc.ledger.redis import history
from adalloc.ledger.redis.campaigns import Edited, make_edit, read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.credits import PrepaidBalance, add_credit, read_balances
from adalloc.model.advertiser import AdvertiserRecord
from adalloc.model.campaign import Campaign
from adalloc.model.document import Document, Edit
from adalloc.model.history import Change, changes_made, undone
from adalloc.model.prepaid import Credit
from adalloc.model.roles import User
from adalloc.text import quoted

log = logging.getLogger(__name__)


class Access:
    """What the user may not see is not found, and an edit that it may not make is forbidden."""

    def __init__(self, store: Store, user: User) -> None:
        self.store, self.user = store, user
        self._whole = self._view = Document()

    def document(self) -> Document:
        if (whole := read_document(self.store)) is not self._whole:
            self._whole, self._view = whole, self.user.view_of(whole)
        return self._view

    def edit(self, edit: Callable[[Document], Edit]) -> Edited:
        """`edit` is given only what the user sees, so its errors can name nothing else."""
        allowed = self._allowed(edit)
        return self._confirmed(make_edit(self.store, allowed, by=self.user.name))

    def preview(self, edit: Callable[[Document], Edit]) -> Edited:
        """What this edit would do, or the error that it would get. Nothing is stored."""
        made = self._allowed(edit)(before := read_document(self.store))
        after = before.edited(made)
        changes = [each for each in changes_made(made, before, after) if each.is_listed]
        return Edited(self.user.view_of(before), self.user.view_of(after), changes)

    def credit(self, payment: Credit) -> Edited:
        self.user.require_allowed(Document(), Edit(credit=payment))
        return self._confirmed(add_credit(self.store, payment, by=self.user.name))

    def balance(self, advertiser: str) -> PrepaidBalance:
        document = self.document()
        return read_balances(self.store, document, [advertiser_in(document, advertiser).id])[0]

    def history(
        self, most: int, before: int | None = None, account: str | None = None
    ) -> list[Change]:
        """As `read_history`. An advertiser has that of the records that are its own now."""
        accounts = None if account is None else {account}
        if not self.user.sees_all:
            own = self.document().own_accounts()
            accounts = own if accounts is None else own & accounts
        found: list[Change] = []
        while page := history.read_history(self.store, most - len(found), before, accounts):
            is_last = len(page) < most - len(found)
            found += filter(self.user.sees_change, page)
            if is_last or len(found) == most:
                break
            before = page[-1].id
        return found

    def change(self, change_id: str) -> Change:
        change = history.read_change(self.store, change_id)
        if not self.user.sees_change(change):
            raise history.no_such_change(change_id)
        return change

    def undo(self, change_id: str) -> Edited:
        change = self.change(change_id)
        return self.edit(lambda document: undone(document, change))

    def _allowed(self, edit: Callable[[Document], Edit]) -> Callable[[Document], Edit]:
        def checked(document: Document) -> Edit:
            made = edit(self.user.view_of(document))
            self.user.require_allowed(document, made)
            return made

        self.user.require_editor()
        return checked

    def _confirmed(self, done: Edited) -> Edited:
        """Wait until the replicas have the edit, and log it."""
        self.store.await_replicas()
        for each in done.changes:
            what = "removed" if not each.after else "changed" if each.before else "added"
            log.info("%s %s: %s by %s", each.kind, quoted(each.record), what, each.by)
        return Edited(self.user.view_of(done.before), self.user.view_of(done.after), done.changes)


def campaign_in(document: Document, name: str) -> Campaign:
    if (campaign := document.by_id.get(name)) is None:
        raise NotFoundError(f"there is no campaign {quoted(name)}")
    return campaign


def advertiser_in(document: Document, name: str) -> AdvertiserRecord:
    if (record := document.advertisers.get(name)) is None:
        raise NotFoundError(f"there is no advertiser {quoted(name)}")
    return record
