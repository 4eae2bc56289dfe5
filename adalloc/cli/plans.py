"""`adalloc plans`: look at recent plans, and go back to one."""

from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say, show, table
from adalloc.errors import AdallocError
from adalloc.model.periods import rfc3339
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.ledger.redis.connection import Store
    from adalloc.model.plan import Plan

app = typer.Typer(name="plans", help="Look at recent plans, or go back.", no_args_is_help=True)


@app.command("list")
@with_settings(*REDIS)
def list_plans(settings: Settings, as_json: AsJson = False) -> None:
    """List the plans that are kept, the current one first."""
    from adalloc.ledger.redis import plans
    from adalloc.ledger.redis.connection import Store

    kept = plans.list_plans(Store(settings))
    if as_json:
        print_json({"plans": kept})
        return
    rows = (
        (
            str(each.version) + (f" (was {each.restored_from})" if each.restored_from else ""),
            *(rfc3339(each.made_at), each.allocator, f"{each.sampled:,}"),
            *(f"{each.gap:.2%}", f"{each.drift:.2f}", f"{each.fallback:.2f}"),
        )
        for each in kept
    )
    headers = "version", "made at", "allocator", "sampled", "gap", "drift", "fallback"
    show(table(headers, rows, text_columns=3) if kept else "There is no plan yet.")


@app.command("show")
@with_settings(*REDIS)
def show_plan(
    settings: Settings,
    version: Annotated[int | None, typer.Argument(help="By default, the current one.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show a plan's price for each limit."""
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.ledger import read_snapshot

    store = Store(settings)
    plan = _kept(store, read_snapshot(store).plan_version if version is None else version)
    prices = dict(zip(plan.resources, plan.price[:, 0].tolist(), strict=True))
    if as_json:
        names = "version", "made_at", "allocator", "sampled", "gap", "drift", "fallback"
        print_json({**{name: getattr(plan, name) for name in names}, "prices": prices})
        return
    say(f"Plan {plan.version} for {plan.allocator}, made at {rfc3339(plan.made_at)}.")
    say("A price is the value given up for one micro of a budget, or for one impression.\n")
    rows = []
    for name, price in prices.items():
        limit, kind, owner = name.split(":", 2)
        rows.append((owner, limit if kind == "campaign" else f"{kind}_{limit}", f"{price:,.4f}"))
    show(table(("id", "limit", "price"), rows, text_columns=2))


@app.command()
@with_settings(*REDIS)
def rollback(
    settings: Settings,
    version: Annotated[int | None, typer.Argument(help="By default, the one before.")] = None,
    hold: Annotated[int, typer.Option(min=0, help="Minutes in which no trainer replaces it.")] = 0,
) -> None:
    """Make an earlier plan the current one, under a new version."""
    from adalloc.ledger.redis import plans
    from adalloc.ledger.redis.connection import Store

    store = Store(settings)
    if not (kept := plans.list_plans(store)):
        raise AdallocError("there is no plan yet: run `adalloc train`")
    if version is None and not (version := (kept[0].restored_from or kept[0].version) - 1):
        raise AdallocError("there is no plan before the current one")
    plan = _kept(store, version)
    if hold:
        plans.hold(store, hold * 60)
    while not (now := plans.publish(store, plan, plans.list_plans(store)[0].version, version)):
        pass  # a trainer got in first
    say(f"Plan {version} is current again, as version {now.version}.")
    if not hold:
        say("A running trainer will soon replace it; --hold MINUTES prevents that.")


@app.command()
@with_settings(*REDIS)
def release(settings: Settings) -> None:
    """End a hold, so that trainers publish again."""
    from adalloc.ledger.redis import plans
    from adalloc.ledger.redis.connection import Store

    plans.hold(Store(settings), 0)
    say("Trainers may publish.")


def _kept(store: "Store", version: int) -> "Plan":
    from adalloc.ledger.redis import plans

    if (plan := plans.read_plan(store, version)) is None:
        versions = ", ".join(str(each.version) for each in plans.list_plans(store))
        raise AdallocError(
            f"plan {version} is not kept; those kept are {versions}"
            if versions
            else "there is no plan yet: run `adalloc train`"
        )
    return plan
