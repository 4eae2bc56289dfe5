"""The commands and settings that guides and service files show."""

import re
import shlex

import typer

from adalloc.cli.app import app
from adalloc.settings import PREFIX, SECRETS, Settings

VARIABLES = {PREFIX + name.upper() for name in Settings.model_fields}
VARIABLES |= {f"{PREFIX}{name.upper()}_FILE" for name in SECRETS}
VARIABLES |= {"ADALLOC_TEST_BROKER", "ADALLOC_TEST_KAFKA_BOOTSTRAP", "ADALLOC_TEST_REDIS_URL"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands(page):
    """The words of each line of its `sh` blocks."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True) for line in lines if line]


def parse(arguments, is_whole=True):
    """Fail unless adalloc has this command and takes these arguments. Nothing is run.

    A sentence may name a command without all that it needs. Then only its flags are checked.
    """
    command, arguments = typer.main.get_command(app), list(arguments)
    while hasattr(command, "commands"):
        command = command.commands[arguments.pop(0)]
    if is_whole:
        command.make_context("adalloc", arguments)
    flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    assert {each.partition("=")[0] for each in arguments if each.startswith("--")} <= flags
