"""Fetch schemas from a Confluent-compatible registry, and tell "no such schema" from "no answer".

The first makes a record a dead letter, so it takes the registry's own word. Anything else is an
outage, in which records wait.
"""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from adalloc.errors import InputError, UnavailableError
from adalloc.formats.codecs.schemas.framing import SchemaId
from adalloc.settings import Settings
from adalloc.settings.codecs import PASSWORDS

TIMEOUT = 5.0
MAX_REFERENCES = 500

_NOT_FOUND = (40401, 40402, 40403)  # the registry's codes for a subject, a version and a schema
_REFUSED = (400, 404, 422, 501)  # statuses that the same request would always get

Form = Literal["serialized"] | None
T = TypeVar("T")


class RegistryError(UnavailableError):
    def __init__(self, settings: Settings, cause: str, status: int | None = None) -> None:
        for name in PASSWORDS:  # a server or a proxy may repeat what it was sent
            if secret := getattr(settings, name):
                cause = cause.replace(secret.get_secret_value(), "***")
        cause = re.sub(r"Basic \S+", "Basic ***", cause)
        url = settings.schema_registry_url
        super().__init__(f"cannot use the schema registry at {url}: {cause[:300]}")
        self.status = status


class Registered(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    references: dict[str, str]  # the texts that it needs, by name, each after those that it needs


class Registry:
    """Every call asks the server, and raises RegistryError if it gets no usable answer."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        try:
            self._client = SchemaRegistryClient(_options(settings))
        except (OSError, ValueError) as error:
            raise InputError(f"the schema registry's settings cannot be used: {error}") from None

    def kinds(self) -> list[str]:
        """The kinds of schema that it can hold."""
        kinds = self._ask(self._client.get_schema_types)
        if not isinstance(kinds, list):
            raise RegistryError(self._settings, "what answers there is not a schema registry")
        return list(map(str, kinds))

    def fetch(self, schema_id: SchemaId, form: Form = None) -> Registered:
        """Raises ValueError if the registry lacks the schema, or one that it refers to."""
        self._client.clear_caches()  # they take no account of the form
        if isinstance(schema_id, int):
            schema = self._find("it", lambda: self._client.get_schema(schema_id, fmt=form))
        else:
            schema = self._find("it", lambda: self._client.get_schema_by_guid(str(schema_id), form))
        kind = schema.schema_type or "AVRO"
        references: dict[str, str] = {}
        if kind != "JSON":  # which is read without its schema
            self._add_references(schema, form, references, set())
        return Registered(kind, str(schema.schema_str), references)

    def _add_references(
        self, schema: Schema, form: Form, texts: dict[str, str], seen: set[str]
    ) -> None:
        for each in schema.references or ():
            name, subject, version = str(each.name), str(each.subject), int(each.version or -1)
            if name in seen:
                continue
            seen.add(name)
            if len(seen) > MAX_REFERENCES:
                raise ValueError(f"it refers to more than {MAX_REFERENCES} others")
            found = self._find_version(subject, version, form)
            self._add_references(found, form, texts, seen)
            texts[name] = str(found.schema_str)

    def _find_version(self, subject: str, version: int, form: Form) -> Schema:
        what = f"version {version} of {subject}, to which it refers"
        return self._find(
            what, lambda: self._client.get_version(subject, version, deleted=True, fmt=form).schema
        )

    def _find(self, what: str, request: Callable[[], Schema], sure: bool = False) -> Schema:
        try:
            schema = self._ask(request)
        except RegistryError as error:
            if error.status not in (*_NOT_FOUND, *_REFUSED):
                raise
            if error.status in _NOT_FOUND or sure:
                raise ValueError(f"the registry does not have {what}") from None
            # A wrong URL or a proxy gives a bare 404, but so does a registry that has no GUIDs.
            self.kinds()
            return self._find(what, request, sure=True)
        if not isinstance(schema.schema_str, str):
            raise RegistryError(self._settings, "what answers there is not a schema registry")
        return schema

    def _ask(self, request: Callable[[], T]) -> T:
        try:
            return request()
        except SchemaRegistryError as error:
            status, code = error.http_status_code, error.error_code
            cause = f"HTTP {status}: {error.error_message}"
            if status in (401, 403):
                cause = f"it refuses adalloc's credentials ({cause})"
            status = code if code in _NOT_FOUND else status
            raise RegistryError(self._settings, cause, status) from None
        except Exception as error:  # the client passes on those of its HTTP, TLS and JSON libraries
            raise RegistryError(self._settings, f"{type(error).__name__}: {error}") from None


def _options(settings: Settings) -> dict[str, Any]:
    def given(name: str) -> str | None:
        value = getattr(settings, f"schema_registry_{name}")
        if value is None:
            return None
        return str(value.get_secret_value() if hasattr(value, "get_secret_value") else value)

    user, password, token = given("username"), given("password"), given("token")
    if bool(user) != bool(password) or (user and token):
        raise ValueError("give a username and a password, or else a token")
    if token and not (token.isascii() and token.isprintable() and token == token.strip()):
        raise ValueError("the token has a character that HTTP does not allow")
    options = {
        "url": given("url"),
        "timeout": TIMEOUT,
        "max.retries": 0,  # the caller does, and meanwhile says that it is not ready
        "ssl.ca.location": given("ca_file"),
        "ssl.certificate.location": given("cert_file"),
        "ssl.key.location": given("key_file"),
        "basic.auth.user.info": user and f"{user}:{password}",
    }
    if token:
        options |= {
            "bearer.auth.credentials.source": "STATIC_TOKEN",
            "bearer.auth.token": token,
            "bearer.auth.logical.cluster": "",  # the client demands what only Confluent Cloud reads
        }
    return {name: value for name, value in options.items() if value is not None}
