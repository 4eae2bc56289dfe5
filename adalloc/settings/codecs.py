"""How records are read."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, FilePath, SecretStr

from adalloc.settings.fields import setting

PASSWORDS = ("schema_registry_password", "schema_registry_token")

InputFormat = Literal["events", "openrtb"]  # the names in `formats.codecs.CODECS`


def _urls(text: str) -> str:
    if "@" in text:  # the URL is shown in messages
        raise ValueError("give credentials as ADALLOC_SCHEMA_REGISTRY_USERNAME and _PASSWORD")
    if not all(re.fullmatch(r"https?://[^\s/?#][^\s?#]*", url.strip()) for url in text.split(",")):
        raise ValueError("write it like http://127.0.0.1:8081, with commas between several")
    return text


class CodecSettings(BaseModel):
    input_format: InputFormat = setting("events", "What a record holds.")
    currency: str = setting("USD", "The currency that OpenRTB floors must be in.")
    schema_registry_url: Annotated[str, AfterValidator(_urls)] | None = setting(
        None, "Schema registry, for Avro, Protobuf or JSON Schema; several are tried in order."
    )
    schema_registry_username: str | None = setting(None, "User or API key for the registry.")
    schema_registry_password: SecretStr | None = setting(None, "Its password or API secret.")
    schema_registry_token: SecretStr | None = setting(None, "Bearer token, in place of those two.")
    schema_registry_ca_file: FilePath | None = setting(
        None, "Authority that signed the registry's certificate."
    )
    schema_registry_cert_file: FilePath | None = setting(
        None, "Client certificate for the registry."
    )
    schema_registry_key_file: FilePath | None = setting(None, "Key of that certificate.")
    schema_fields: str | None = setting(
        None, "Where your schema keeps an event's fields: id=request_id,user=device.ifa."
    )
