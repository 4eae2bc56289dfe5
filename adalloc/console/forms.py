"""A form over a stored record: what was typed, what is wrong with it, and who else has edited.

Beside each cell, a form carries a fingerprint of what the record held when it was opened. So only
the cells that the user changed are saved, and after someone else's edit the form comes back with
both: theirs as the new record, and the user's on top.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

from adalloc.api.editing import version_of
from adalloc.api.http import status_of
from adalloc.console.fields import Cells, Field
from adalloc.console.visit import Visit
from adalloc.errors import ConflictError, FieldErrors, InputError
from adalloc.model.edits import Record

Groups = Mapping[str, Sequence[Field]]


class EditConflictError(ConflictError):
    """Someone else has edited the record since the form was opened."""


@dataclass
class RecordForm:
    groups: Groups
    stored: Cells  # the record as it is now
    version: str
    typed: Cells = field(default_factory=dict)  # only the cells that the user changed
    theirs: list[Field] = field(default_factory=list)  # changed by others since it was opened
    is_overtaken: bool = False
    errors: dict[str | None, list[str]] = field(default_factory=lambda: defaultdict(list))
    focus: str = ""

    @classmethod
    def over(cls, groups: Groups, record: Record | None, stored: Cells) -> "RecordForm":
        blank = {f.name: f.blank for group in groups.values() for f in group}
        return cls(groups, blank | stored, version_of(record) if record else "")

    @property
    def fields(self) -> dict[str, Field]:
        return {each.name: each for group in self.groups.values() for each in group}

    @property
    def cells(self) -> Cells:
        return self.stored | self.typed

    def fingerprint(self, name: str) -> str:
        return _fingerprint(self.stored[name])

    def fill_from(self, visit: Visit) -> None:
        """Take what was posted. A cell that is missing is unchanged."""
        self.is_overtaken = visit.posted("version") != self.version
        for name, each in self.fields.items():
            opened_with = visit.posted(f"was.{name}") or self.fingerprint(name)
            if name in visit.form and _fingerprint(visit.posted(name)) != opened_with:
                self.typed[name] = visit.posted(name)
            if opened_with != self.fingerprint(name):
                self.theirs.append(each)

    def require_current(self, record: Record) -> None:
        if self.is_overtaken or version_of(record) != self.version:
            raise EditConflictError("someone else has just changed this")

    def reject(self, error: InputError) -> int:
        """Put each cause beside its field, and return the status to answer with.

        A cause about several fields goes to the first that it names.
        """
        if isinstance(error, EditConflictError):
            self.is_overtaken = True
            return status_of(error)
        names = self.fields
        for name, cause in error.causes if isinstance(error, FieldErrors) else [(None, str(error))]:
            if name is None and isinstance(error, FieldErrors):
                name = next((each for each in re.findall(r"\w+", cause) if each in names), None)
            self.errors[name if name in names else None].append(cause)
        return status_of(error)


def _fingerprint(cell: str) -> str:
    """Blind to what browsers do to line breaks, so that an untouched cell reads as untouched."""
    plain = re.sub(r"\r\n?", "\n", cell.replace("\0", "\ufffd").strip())
    return blake2b(plain.encode(errors="replace"), digest_size=8).hexdigest()
