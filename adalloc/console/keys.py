"""The page on which an admin gives out and revokes keys."""

import logging
from typing import cast, get_args

from starlette.responses import Response

from adalloc.console.fields import Field
from adalloc.console.forms import RecordForm
from adalloc.console.visit import Visit, go_to
from adalloc.errors import FieldErrors, InputError
from adalloc.ledger.redis import keys
from adalloc.model.roles import Role, User

log = logging.getLogger(__name__)

_ROLES = {"viewer": "Viewer", "advertiser": "Advertiser", "admin": "Admin"}
_FIELDS = (
    Field("name", "Name", "The history shows it"),
    Field("role", "Role", choices=_ROLES),
    Field("advertiser", "Advertiser", "Only for that role: its id"),
)
_SIGN_IN_METHOD = Field("by", "Signs in with", choices={"key": "A key", "proxy": "Single sign-on"})


def list_all(visit: Visit, form: RecordForm | None = None, made: str | None = None) -> Response:
    found = visit.slice_of(keys.read_grants(visit.access.store))
    status = 400 if form else 200
    return visit.page("keys.html", status, found=found, form=form or _form(visit), made=made)


def create(visit: Visit) -> Response:
    """The answer shows the key, which no address or later page can."""
    form, store = _form(visit), visit.access.store
    form.fill_from(visit)
    name, role, advertiser = (visit.posted(each.name).strip() for each in _FIELDS)
    try:
        if role not in get_args(Role):
            raise FieldErrors.of("role", "choose one")
        user, made = User(name, cast(Role, role), advertiser or None), None
        if visit.posted("by") == "proxy":
            keys.add_proxied_user(store, user)
        else:
            made = keys.add_key(store, user)
    except InputError as error:
        form.reject(error)
        return list_all(visit, form)
    log.info("%s let %s in, as %s", visit.user.name, name, role)
    return list_all(visit, made=made)


def revoke(visit: Visit) -> Response:
    for each in keys.revoke(visit.access.store, visit.asked("id")):
        log.info("%s revoked %s, of %s", visit.user.name, each.id, each.name)
    return go_to("/keys", done="revoked")


def _form(visit: Visit) -> RecordForm:
    has_proxy = bool(visit.settings.console_user_header)
    return RecordForm.over({"": (*_FIELDS, *[_SIGN_IN_METHOD] * has_proxy)}, None, {})
