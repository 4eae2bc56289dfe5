"""Give a command a flag for each setting that it uses."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from adalloc.settings import PASSWORDS, PREFIX, Settings, default_text, load_settings

Command = Callable[..., None]

_TOPICS = ("impressions", "decisions", "dead", "notices", "charges", "changes")
REDIS = ("redis_", "namespace")
KAFKA = ("kafka_", "namespace", *(f"{name}_topic" for name in _TOPICS))
SERVICE = ("allocator", "seed", "sample_size", "http_address", "log_")
BILLING = ("hold_seconds", "notice_hours")
INPUT = ("input_format", "currency", "schema_")
FACTS = ("facts$", "s3_")
REPORTS = (*FACTS, "report_")
LOGS = ("fields", "columns", "lists", "time_format", "time_zone", "order")

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]
Encoding = Annotated[str | None, typer.Option(help="The campaign file's code page, like cp1250.")]


def with_settings(*prefixes: str) -> Callable[[Command], Command]:
    """The command's `settings` argument comes from the flags that start so, and the environment.

    A prefix that ends in $ is a whole name.
    """
    # A password has no flag, because a command line is visible to every user of the machine.
    names = [
        n for n in Settings.model_fields if f"{n}$".startswith(prefixes) and n not in PASSWORDS
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            flags = {name: arguments.pop(name) for name in names}
            given = {name: value for name, value in flags.items() if value is not None}
            command(settings=load_settings(**given), **arguments)

        own = inspect.signature(command).parameters.values()
        parameters = [each for each in own if each.name != "settings"] + list(map(_flag, names))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def _flag(name: str) -> inspect.Parameter:
    meaning, default = Settings.model_fields[name].description, default_text(name)
    option = typer.Option(
        f"--{name.replace('_', '-')}",
        help=f"{meaning} The default is {default}." if default else meaning,
        show_default=False,
        metavar="VALUE",
        rich_help_panel=f"Settings, also as {PREFIX}NAME in the environment",
    )
    annotation = Annotated[str | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
