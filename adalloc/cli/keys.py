"""`adalloc keys`: who may use the console and the API's routes for editing, and in which role."""

from typing import Annotated, Literal

import typer

from adalloc.cli.options import REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say, show, table
from adalloc.model.periods import rfc3339
from adalloc.settings import Settings

app = typer.Typer(name="keys", help="Give out and revoke keys.", no_args_is_help=True)


@app.command()
@with_settings(*REDIS)
def create(
    settings: Settings,
    name: Annotated[str, typer.Argument(help="Whose it is; the history shows this.")],
    role: Annotated[Literal["admin", "viewer", "advertiser"], typer.Option(help="What it may do.")],
    advertiser: Annotated[str | None, typer.Option(help="For that role: which one.")] = None,
    sso: Annotated[
        bool, typer.Option("--sso", help="Make no key: a trusted proxy vouches for this name.")
    ] = False,
) -> None:
    """Print a new key. Only its hash is stored, so it cannot be shown again."""
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.keys import add_key, add_proxied_user
    from adalloc.model.roles import User

    user = User(name, role, advertiser)
    if sso:
        add_proxied_user(Store(settings), user)
        say(f"{name} may now sign in through the proxy, as {role}.")
    else:
        typer.echo(add_key(Store(settings), user))


@app.command("list")
@with_settings(*REDIS)
def list_all(settings: Settings, as_json: AsJson = False) -> None:
    """Show the stored keys' names and roles."""
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.keys import read_grants

    grants = read_grants(Store(settings))
    if as_json:
        print_json({"keys": grants})
    elif not grants:
        say("No key is stored. Make one with: adalloc keys create NAME --role admin")
    else:
        rows = (
            (
                *(each.id, each.name, each.role, each.advertiser or ""),
                *("key" if each.has_key else "proxy", rfc3339(each.created)[:10]),
            )
            for each in grants
        )
        show(table(["id", "name", "role", "advertiser", "signs in by", "made"], rows, 6))


@app.command()
@with_settings(*REDIS)
def revoke(
    settings: Settings,
    name: Annotated[str, typer.Argument(metavar="NAME_OR_ID", help="A name has all its keys.")],
) -> None:
    """End a key, and any session of the console that was opened with it."""
    from adalloc.ledger.redis import keys
    from adalloc.ledger.redis.connection import Store

    for each in keys.revoke(Store(settings), name):
        say(f"Revoked {each.id}, of {each.name}.")
