"""`adalloc schema`: the event's schema, for a producer to use."""

from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer


class Language(StrEnum):
    AVRO = "avro"
    PROTOBUF = "protobuf"
    JSON = "json"


_FILES = {
    Language.AVRO: "event.avsc",
    Language.PROTOBUF: "event.proto",
    Language.JSON: "event.schema.json",
}


def schema(language: Annotated[Language, typer.Argument(case_sensitive=False)]) -> None:
    """Print the event's schema in Avro, Protobuf or JSON Schema."""
    print(
        (files("adalloc.formats.codecs") / "schemas" / _FILES[language]).read_text("utf-8"), end=""
    )
