"""`adalloc generate`: made-up campaigns and traffic."""

import shlex
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from adalloc.cli.terminal import say
from adalloc.errors import InputError


def generate(
    folder: Annotated[Path, typer.Argument(help="Where to write the three files.")],
    campaigns: Annotated[
        int | None, typer.Option(min=1, help="How many campaigns: 200, or 30 in a shop.")
    ] = None,
    events: Annotated[
        int | None, typer.Option(min=1, help="Mean events a day: 200,000, or 20,000 in a shop.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=366, help="Days of events.")] = 1,
    history_days: Annotated[int, typer.Option(min=0, max=366, help="Days before them.")] = 1,
    start: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="First day of the events.")
    ] = None,
    change: Annotated[
        Literal["none", "slump", "spike", "shift"],
        typer.Option(help="How the events differ from the history."),
    ] = "none",
    pacing: Annotated[Literal["even", "free", "asap"], typer.Option(help="For all.")] = "even",
    attrs: Annotated[bool, typer.Option("--attrs", help="Attributes in place of bids.")] = False,
    notices: Annotated[
        bool, typer.Option("--notices", help="Bill some on impressions and clicks, with outcomes.")
    ] = False,
    flights: Annotated[
        bool, typer.Option("--flights", help="Sell the days as contracts with totals and dates.")
    ] = False,
    rough: Annotated[
        bool, typer.Option("--rough", help="With news, outages, holidays and moving bursts.")
    ] = False,
    shop: Annotated[
        bool, typer.Option("--shop", help="A marketplace, with products, auctions and purchases.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write campaigns.csv, history.jsonl and events.jsonl for a made-up publisher or shop."""
    from adalloc.local.synthetic.logs import FILES, FIRST_DAY, write_files, write_workload
    from adalloc.local.synthetic.market import Market
    from adalloc.local.synthetic.shop import SyntheticShop

    if not force and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} exists: choose another folder, or add --force")
    if start and not 1975 <= start.year <= 2997:  # so that a year on either side can be read back
        raise InputError(f"--start {start.date()} is not in the years 1975 to 2997")
    first_day = start.date() if start else FIRST_DAY
    if shop:
        others = {"change": change != "none", "attrs": attrs, "flights": flights, "rough": rough}
        if given := [name for name, is_given in others.items() if is_given]:
            raise InputError(f"--{given[0]} is for a publisher, and cannot be used with --shop")
        market = SyntheticShop(seed, campaigns or 30, events or 20_000)
        booked = market.campaigns(pacing)
        paths = write_files(folder, booked, market.day, first_day, days, history_days)
    else:
        paths = write_workload(
            Market(seed, campaigns or 200, events or 200_000, weekly=flights, rough=rough),
            folder,
            first_day=first_day,
            days=days,
            history_days=history_days,
            change=change,
            pacing=pacing,
            attrs=attrs,
            notices=notices,
            flights=flights,
        )
    quoted = (shlex.quote(str(path)) for path in paths)
    say("Try: adalloc replay --campaigns {} --history {} --events {}".format(*quoted))
