"""The list of commands."""

from importlib.metadata import version
from typing import Annotated

import typer

from adalloc.cli import advertisers, campaigns, history, keys, ledger, plans, products, topics
from adalloc.cli.api import api
from adalloc.cli.console import console
from adalloc.cli.demo import demo
from adalloc.cli.doctor import doctor
from adalloc.cli.explain import explain
from adalloc.cli.export import export
from adalloc.cli.feed import feed
from adalloc.cli.forecast import forecast
from adalloc.cli.generate import generate
from adalloc.cli.help import PlainHelp
from adalloc.cli.replay import replay
from adalloc.cli.reports import invoice, report
from adalloc.cli.schema import schema
from adalloc.cli.services import record, serve, train
from adalloc.cli.solve import solve
from adalloc.cli.status import status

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
