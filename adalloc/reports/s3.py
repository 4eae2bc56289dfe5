"""Facts in an S3-compatible store. Files are read from copies in a temporary folder.

The manifest is replaced by a conditional write, so the store must honour If-Match on a PUT.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from adalloc.errors import InputError, UnavailableError
from adalloc.reports.storage import MANIFEST, MissingFileError, Storage
from adalloc.settings import Settings

KEPT_BYTES = 2**30  # of copies, from one commit to the next
_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class Bucket(Storage):
    def __init__(self, place: str, settings: Settings) -> None:
        self.place = place
        self._bucket, _, prefix = place.removeprefix("s3://").partition("/")
        if not self._bucket:
            raise InputError(f"{place} names no bucket: write it as s3://bucket/prefix")
        self._prefix = f"{prefix.strip('/')}/".lstrip("/")
        self._client = _client(settings)
        self._folder = TemporaryDirectory(prefix="adalloc-facts-")
        self._copies: dict[str, int] = {}  # sizes by name, with the one used last at the end
        self._manifest: tuple[bytes | None, str] = None, ""  # as last seen, and its ETag

    def read_manifest(self) -> bytes | None:
        with self._using():
            try:
                found = self._client.get_object(**self._object(MANIFEST))
            except self._client.exceptions.NoSuchKey:
                return None
            self._manifest = found["Body"].read(), found["ETag"]
        return self._manifest[0]

    def replace_manifest(self, was: bytes | None, to: bytes) -> bool:
        if was not in (None, self._manifest[0]) and self.read_manifest() != was:
            return False
        condition = {"IfNoneMatch": "*"} if was is None else {"IfMatch": self._manifest[1]}
        with self._using():
            try:
                put = self._client.put_object(**self._object(MANIFEST), Body=to, **condition)
            except ClientError as error:
                if error.response["Error"]["Code"] in _CONFLICTS:
                    return False
                raise
        self._manifest = to, put["ETag"]
        while sum(self._copies.values()) > KEPT_BYTES:
            self._drop_copy(next(iter(self._copies)))
        return True

    def draft(self, name: str) -> Path:
        return Path(self._folder.name, name.replace("/", "_"))

    def keep(self, name: str) -> None:
        with self._using(), (path := self.draft(name)).open("rb") as file:
            self._client.put_object(**self._object(name), Body=file)
            self._copies[name] = path.stat().st_size

    def fetch(self, name: str) -> Path:
        path = self.draft(name)
        with self._using():
            if self._copies.pop(name, None) is None:
                try:
                    body = self._client.get_object(**self._object(name))["Body"]
                except self._client.exceptions.NoSuchKey:
                    raise MissingFileError(self.place, name) from None
                with path.open("wb") as file:
                    copyfileobj(body, file)
            self._copies[name] = path.stat().st_size
        return path

    def delete(self, name: str) -> None:
        with self._using():
            self._client.delete_object(**self._object(name))
            self._drop_copy(name)

    def names(self) -> list[str]:
        with self._using():
            lister = self._client.get_paginator("list_objects_v2")
            pages = lister.paginate(Bucket=self._bucket, Prefix=self._prefix)
            keys = [each["Key"] for page in pages for each in page.get("Contents", ())]
        return [key.removeprefix(self._prefix) for key in keys]

    def close(self) -> None:
        self._client.close()
        self._folder.cleanup()

    def _drop_copy(self, name: str) -> None:
        self._copies.pop(name, None)
        self.draft(name).unlink(missing_ok=True)

    def _object(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + name}

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            yield
        except (BotoCoreError, ClientError, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise UnavailableError(f"cannot use the facts in {self.place}: {cause}") from None


def _client(settings: Settings) -> Any:
    """It looks for no credentials but those that are set, unless it is told to."""
    keys = {}
    if settings.s3_credentials == "keys":
        if not (settings.s3_access_key and settings.s3_secret_key):
            raise InputError(
                "facts in S3 need ADALLOC_S3_ACCESS_KEY and ADALLOC_S3_SECRET_KEY, or else "
                "ADALLOC_S3_CREDENTIALS=aws"
            )
        keys["aws_access_key_id"] = settings.s3_access_key
        keys["aws_secret_access_key"] = settings.s3_secret_key.get_secret_value()
    config = Config(
        defaults_mode="legacy",  # "auto" would ask a cloud's metadata service for the region
        connect_timeout=5,
        read_timeout=20,
        retries={"mode": "standard", "total_max_attempts": 2},
        s3={"addressing_style": "path" if settings.s3_endpoint else "auto"},
    )
    try:
        session = boto3.Session(region_name=settings.s3_region, **keys)
        return session.client("s3", endpoint_url=settings.s3_endpoint, config=config)
    except (BotoCoreError, ValueError) as error:
        raise InputError(f"the ADALLOC_S3_ settings cannot be used: {error}") from None
