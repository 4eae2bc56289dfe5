"""Load a campaign file after a preview of its changes, and download the campaigns as one."""

import io
from base64 import b64decode, b64encode
from collections import Counter

from starlette.datastructures import UploadFile
from starlette.responses import Response

from adalloc.api.http import status_of
from adalloc.console.forms import EditConflictError
from adalloc.console.history import as_previewed, described, digest_of
from adalloc.console.visit import Visit, attachment, go_to
from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_uploaded, write_campaigns
from adalloc.model.advertiser import advertisers_of
from adalloc.model.document import Document, Edit
from adalloc.model.edits import loaded_over, merged, replaced

MOST_BYTES = 16 << 20

_CHANGES_SHOWN = 200
_ERRORS_SHOWN = 100


def download(visit: Visit) -> Response:
    write_campaigns(visit.access.document().campaigns, text := io.StringIO(newline=""), "csv")
    # Without the mark in front, Excel takes UTF-8 for a code page.
    return attachment(text.getvalue().encode("utf-8-sig"), "campaigns.csv", "text/csv")


def open_form(visit: Visit) -> Response:
    return visit.page("upload.html", errors=[])


def receive(visit: Visit) -> Response:
    """The preview carries the file, so nothing waits on the server for the user's answer."""
    try:
        return _preview_or_load(visit, *_file_of(visit))
    except InputError as error:
        errors = str(error).split("\n  ")[: _ERRORS_SHOWN + 1]
        return visit.page("upload.html", status_of(error), errors=errors)


def _preview_or_load(visit: Visit, name: str, content: bytes) -> Response:
    incoming, warnings = read_uploaded(content, name)
    replaces, is_overtaken = visit.posted("mode") == "replace", False

    def loaded(document: Document) -> Edit:
        return (replaced if replaces else merged)(document, loaded_over(document, incoming))

    if digest := visit.posted("digest"):
        try:
            visit.access.edit(as_previewed(loaded, digest))
            return go_to("/campaigns", done="loaded")
        except EditConflictError:
            is_overtaken = True
    _, after, changes = visit.access.preview(loaded)
    advertisers_of(after.campaigns)  # it raises if the file and the others do not go together
    # What is lost, or holds for many campaigns, must not be among the changes that are cut off.
    ranked = sorted(changes, key=lambda c: (bool(c.after), not c.before, c.kind == "campaign"))
    kinds = Counter(
        "removed" if not each.after else "changed" if each.before else "added"
        for each in changes
        if each.kind == "campaign"
    )
    return visit.page(
        "upload_preview.html",
        409 if is_overtaken else 200,
        name=name,
        content=b64encode(content).decode(),
        mode="replace" if replaces else "merge",
        digest=digest_of(changes),
        is_overtaken=is_overtaken,
        warnings=warnings,
        kinds=kinds,
        changes=list(map(described, ranked[:_CHANGES_SHOWN])),
        not_shown=len(ranked[_CHANGES_SHOWN:]),
    )


def _file_of(visit: Visit) -> tuple[str, bytes]:
    if isinstance(file := visit.form.get("file"), UploadFile):
        name, content = file.filename or "", file.file.read(MOST_BYTES + 1)
    else:
        try:
            name, content = visit.posted("name"), b64decode(visit.posted("content"))
        except ValueError:
            raise InputError("the file was damaged on its way: choose it again") from None
    if not name:
        raise InputError("choose a file first")
    if len(content) > MOST_BYTES:
        raise InputError(f"{name} is over {MOST_BYTES >> 20} MiB: use `adalloc campaigns load`")
    return name, content
