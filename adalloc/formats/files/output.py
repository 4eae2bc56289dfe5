"""Write a file so that a failure leaves the old one as it was."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from adalloc.errors import InputError
from adalloc.formats.files.parts import parts_of


@contextmanager
def replacing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """A file that takes the path's place when the block ends well. It may not be an input."""
    files = (part.path for each in inputs for part in parts_of(each))
    if path.is_file() and any(each.exists() and path.samefile(each) for each in files):
        raise InputError(f"{path} is an input too: write to another file")
    direct = path.exists() and not path.is_file()  # a pipe or a device
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
