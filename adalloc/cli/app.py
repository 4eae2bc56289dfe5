"""The list of commands, and how their help is shown."""

import re
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from adalloc.cli import advertisers, campaigns, history, keys, ledger, plans, products, topics
from adalloc.cli.demo import demo
from adalloc.cli.explain import explain
from adalloc.cli.export import export
from adalloc.cli.feed import feed, schema
from adalloc.cli.forecast import forecast
from adalloc.cli.generate import generate
from adalloc.cli.replay import replay
from adalloc.cli.reports import invoice, report
from adalloc.cli.services import api, console, record, serve, train
from adalloc.cli.solve import solve
from adalloc.cli.status import doctor, status

_LABELS = {
    "bool": "",
    "str": "TEXT",
    "path": "PATH",
    "Path": "PATH",
    "int": "NUMBER",
    "float": "NUMBER",
    "%Y-%m-%d": "YYYY-MM-DD",
}
_TYPE = re.compile(r"<(?:list\[)?(.*?)\]?(?: range)?>")
_SOFT_BREAK = re.compile(r"(?<=\S)\n(?=\S)")


class PlainHelp(TyperGroup):
    """Rewords every command's help, where Typer would show types such as `<list[Path]>`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _reword(self, ctx)
        return super().parse_args(ctx, args)


def _reword(command: Any, context: Any) -> None:
    # Typer wraps a docstring's later paragraphs without joining their lines first.
    command.help = command.help and _SOFT_BREAK.sub(" ", command.help)
    for parameter in command.get_params(context):
        # Older versions of Typer lack this method, and show plain labels already.
        if hasattr(parameter, "display_type_rich"):
            shown = parameter.display_type_rich(ctx=context) or ""
            label = _TYPE.sub(lambda found: _LABELS.get(found[1], found[1]), shown)
            parameter.display_type_rich = lambda ctx, label=label: label
    for each in getattr(command, "commands", {}).values():
        _reword(each, context)


app = typer.Typer(
    cls=PlainHelp,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks can show variables, and so secrets
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"adalloc {version('adalloc')}")
        raise typer.Exit


@app.callback()
def adalloc(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """A streaming ad allocator that never overspends."""


for command in (demo, replay, forecast, generate, solve, schema):
    app.command(rich_help_panel="On this machine")(command)
for command in (serve, train, record, api, console, feed, status, explain, export, doctor):
    app.command(rich_help_panel="On a deployment")(command)
for command in (report, invoice):
    app.command(rich_help_panel="From the facts")(command)
for group in (campaigns, advertisers, products, history, keys, plans, ledger, topics):
    app.add_typer(group.app, rich_help_panel="On a deployment")
