"""How records are read."""

from typing import Literal

from pydantic import BaseModel

from adalloc.settings.fields import setting

PASSWORDS = ()


class CodecSettings(BaseModel):
    input_format: Literal["events", "openrtb"] = setting("events", "What a record holds.")
    currency: str = setting("USD", "The currency that OpenRTB floors must be in.")
