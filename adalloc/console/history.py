"""Who changed what, and the undo of a change."""

from functools import partial

from starlette.responses import Response

from adalloc.console.changes import as_previewed, described, digest_of
from adalloc.console.forms import OvertakenError
from adalloc.console.visit import ROWS_ON_A_PAGE, Visit, go_to, link, whole_number
from adalloc.model.history import account_named, undone


def list_all(visit: Visit) -> Response:
    about = {name: visit.asked(name) or None for name in ("campaign", "advertiser")}
    before = whole_number(visit.asked("before"))
    found = visit.access.history(ROWS_ON_A_PAGE + 1, before, account_named(**about))
    shown = found[:ROWS_ON_A_PAGE]
    return visit.page(
        "history.html",
        about=about["campaign"] or about["advertiser"],
        changes=list(map(described, shown)),
        older=link("/history", **about, before=shown[-1].id) if shown != found else None,
    )


def ask(visit: Visit, is_overtaken: bool = False) -> Response:
    """An undo puts the whole record back, later edits too, so it first shows what it would do."""
    change = visit.access.change(visit.asked("id"))
    changes = visit.access.preview(partial(undone, change=change)).changes
    return visit.page(
        "undo.html",
        409 if is_overtaken else 200,
        change=change,
        changes=list(map(described, changes)),
        digest=digest_of(changes),
        is_overtaken=is_overtaken,
    )


def undo(visit: Visit) -> Response:
    change = visit.access.change(visit.asked("id"))
    try:
        visit.access.edit(as_previewed(partial(undone, change=change), visit.posted("digest")))
    except OvertakenError:
        return ask(visit, is_overtaken=True)
    return go_to("/history", done="undone")
