"""The list of commands."""

from importlib.metadata import version
from typing import Annotated

import typer

from adalloc.cli.generate import generate
from adalloc.cli.replay import replay
from adalloc.cli.solve import solve

app = typer.Typer(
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


for panel, commands in {
    "Try it": [replay, generate, solve],
}.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
