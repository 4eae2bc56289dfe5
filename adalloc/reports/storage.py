"""Where facts are kept. A file appears whole or not at all, and never changes."""

import fcntl
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from adalloc.errors import AdallocError, InputError, UnavailableError
from adalloc.settings import Settings

MANIFEST = "manifest.json"


class MissingFileError(AdallocError):
    """It may have been merged into another since the manifest was read."""

    def __init__(self, place: str, name: str) -> None:
        super().__init__(f"the facts in {place} lack {name}: restore it from a backup")


class Storage(ABC):
    """A failure that may pass is an UnavailableError. A write may have happened all the same."""

    place: str

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def read_manifest(self) -> bytes | None:
        """Return the manifest's bytes, or None if there are no facts yet."""

    @abstractmethod
    def replace_manifest(self, was: bytes | None, to: bytes) -> bool:
        """Replace the manifest if it still equals `was`. Otherwise change nothing and return
        False."""

    @abstractmethod
    def draft(self, name: str) -> Path:
        """Where to write a file on this machine, before `keep`."""

    @abstractmethod
    def keep(self, name: str) -> None: ...

    @abstractmethod
    def fetch(self, name: str) -> Path:
        """A path on this machine at which a file can be read."""

    @abstractmethod
    def delete(self, name: str) -> None: ...

    @abstractmethod
    def names(self) -> list[str]:
        """Return the names of all the files, with any drafts that were left behind."""

    @abstractmethod
    def close(self) -> None: ...


class Folder(Storage):
    def __init__(self, root: Path) -> None:
        self.place, self._root = str(root), root.absolute()
        if root.exists() and not root.is_dir():
            raise InputError(f"{root} is a file: name a folder for the facts")

    def read_manifest(self) -> bytes | None:
        with self._using():
            path = self._root / MANIFEST
            return path.read_bytes() if path.exists() else None

    def replace_manifest(self, was: bytes | None, to: bytes) -> bool:
        draft = self.draft(MANIFEST)
        with self._using(), (self._root / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if self.read_manifest() != was:
                return False
            draft.write_bytes(to)
            self.keep(MANIFEST)
        return True

    def draft(self, name: str) -> Path:
        path = self._root / name
        with self._using():
            path.parent.mkdir(parents=True, exist_ok=True)
        return path.with_name(f".{path.name}.draft")

    def keep(self, name: str) -> None:
        with self._using():
            _sync(draft := self.draft(name))
            draft.replace(self._root / name)
            for folder in Path(name).parents:
                _sync(self._root / folder)

    def fetch(self, name: str) -> Path:
        if not (path := self._root / name).exists():
            raise MissingFileError(self.place, name)
        return path

    def delete(self, name: str) -> None:
        with self._using():
            (self._root / name).unlink(missing_ok=True)

    def names(self) -> list[str]:
        with self._using():
            return [str(each.relative_to(self._root)) for each in self._root.glob("*/date=*/*")]

    def close(self) -> None:
        """It holds nothing open."""

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UnavailableError(f"cannot use the facts in {self.place}: {error}") from None


def open_storage(place: str | None, settings: Settings) -> Storage:
    if not place:
        raise InputError("no place is set for facts: set ADALLOC_FACTS, or give --facts")
    if place.startswith("s3://"):
        from adalloc.reports.s3 import Bucket

        return Bucket(place, settings)
    if "://" in place:
        raise InputError(f"{place} is neither a folder nor s3://bucket/prefix")
    return Folder(Path(place))


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
