"""Records that a schema describes: Avro, Protobuf and JSON Schema, and the registry of schemas.

Each record is turned into JSON and then read like any other, so an event is checked and priced in
one way whatever it came in. Only this package needs the `schemas` extra.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from adalloc.errors import InputError


@contextmanager
def needing_extra(what: str) -> Iterator[None]:
    """Put it round the imports of this package's modules."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{what} needs the schemas extra ({error}): pip install 'adalloc[schemas]'"
        ) from None
