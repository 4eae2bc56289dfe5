"""Jinja, as the console and the replay report both use it."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from adalloc.model.money import display_amount
from adalloc.monitor.wording import LABELS, counted
from adalloc.text import printable, sentence


def template_environment(package: str) -> Environment:
    """It finds the package's assets, and those that all pages share. Everything is escaped."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(each, "assets") for each in (package, __package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals.update(LABELS=LABELS)
    environment.filters.update(
        money=display_amount,
        whole="{:,.0f}".format,
        share=lambda share, digits=0: "–" if share is None else f"{share:.{digits}%}",
        text=printable,
        sentence=sentence,
        counted=counted,
    )
    return environment
