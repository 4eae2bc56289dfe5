"""The user's own options for the client, from ADALLOC_KAFKA_OPTIONS."""

import re

from adalloc.errors import InputError
from adalloc.settings import Settings

_COMMA_BEFORE_A_NAME = re.compile(r",(?=\s*[\w.]+\s*=)")
_GUARANTEES_REST_ON = {
    *("acks", "request.required.acks", "enable.idempotence", "transactional.id", "partitioner"),
    *("delivery.report.only.error", "key.serializer", "value.serializer"),
    *("isolation.level", "auto.offset.reset", "enable.auto.commit", "enable.auto.offset.store"),
    *("enable.partition.eof", "group.protocol", "partition.assignment.strategy"),
    *("allow.auto.create.topics", "key.deserializer", "value.deserializer"),
}
_HAVE_A_SETTING = {
    "bootstrap.servers": "BOOTSTRAP",
    "metadata.broker.list": "BOOTSTRAP",
    "group.id": "GROUP",
    "security.protocol": "SECURITY_PROTOCOL",
    "session.timeout.ms": "SESSION_TIMEOUT_MS",
}


def client_options(settings: Settings) -> dict[str, str]:
    """By their dotted names. No error quotes a value, which may be a password."""
    text = settings.kafka_options.get_secret_value() if settings.kafka_options else ""
    given = pairs(text, "ADALLOC_KAFKA_OPTIONS")
    for name in given:
        dotted = name.replace("_", ".").removeprefix("topic.")
        if dotted in _GUARANTEES_REST_ON:
            raise refused_option(f"{name} cannot be changed, because the guarantees rest on it")
        if setting := _HAVE_A_SETTING.get(dotted):
            raise refused_option(f"set ADALLOC_KAFKA_{setting} in place of {name}")
    return given


def refused_option(cause: str) -> InputError:
    return InputError(f"ADALLOC_KAFKA_OPTIONS: {cause}")


def pairs(text: str, source: str) -> dict[str, str]:
    """name=value, apart by commas or line breaks. A line that starts with # is a comment."""
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[0] != "#"]
    entries = [entry for line in lines for entry in _COMMA_BEFORE_A_NAME.split(line)]
    found = {}
    for number, entry in enumerate(entries, 1):
        if not (parts := re.fullmatch(r"\s*([\w.]+)\s*=(.*)", entry)):
            raise InputError(f"{source}: entry {number} is not written as name=value")
        found[parts[1]] = parts[2].strip()
    return found
