"""The kinds of value that settings have."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field


def _host_and_port(address: str) -> str:
    _, colon, port = address.rpartition(":")
    if not (colon and port.isdecimal() and int(port) < 65536):
        raise ValueError("write it as host:port, like 127.0.0.1:9464")
    return address


Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")]
Address = Annotated[str, AfterValidator(_host_and_port)]


def setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)
