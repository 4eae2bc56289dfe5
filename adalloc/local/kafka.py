"""One broker: Apache Kafka where Java and Maven can supply it, or else Tansu."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

from adalloc.local import jars
from adalloc.local.apache import ApacheKafka
from adalloc.local.tansu import Tansu

Kind = Literal["apache", "tansu"]

# Tansu makes a new group wait for about half of this before its first assignment.
SESSION_TIMEOUT_MS = 3000


def choose_kafka(wanted: Kind | Literal["auto"], tell: Callable[[str], object]) -> Kind:
    """`tell` hears of a download, and of why `auto` falls back."""
    if wanted == "tansu":
        return "tansu"
    try:
        jars.fetch(tell)
    except jars.NoApacheKafkaError as error:
        if wanted == "apache":
            raise
        tell(f"Tansu stands in, since adalloc {error}.")
        return "tansu"
    return "apache"


def start_kafka(
    kind: Kind, folder: Path, advertised_port: int | None = None
) -> ApacheKafka | Tansu:
    """With `advertised_port`, clients reach it through a proxy that leads from there to `port`."""
    if kind == "tansu":
        return Tansu(folder, advertised_port)
    return ApacheKafka(folder, advertised_ports=[advertised_port] if advertised_port else ())
