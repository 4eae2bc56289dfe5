"""Whether the schema registry can be used. There is no finding unless one is set."""

from collections.abc import Iterator

from adalloc.daemon.doctor.base import Check, Clients, Verdict
from adalloc.formats.codecs import codec_for


def _registry(clients: Clients) -> Iterator[Verdict]:
    settings = clients.settings
    codec_for(settings)  # it checks the settings and the libraries
    if settings.schema_registry_url:
        from adalloc.formats.codecs.schemas.registry import Registry

        kinds = ", ".join(sorted(Registry(settings).kinds()))
        yield "ok", f"connected to {settings.schema_registry_url}, which takes {kinds}", None


CHECKS = [Check("registry", (), _registry, "start it, or mend the ADALLOC_SCHEMA_* settings")]
