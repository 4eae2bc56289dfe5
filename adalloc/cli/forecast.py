"""`adalloc forecast`: can these contracts, or one more, be delivered on this traffic?"""

from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adalloc.cli.options import INPUT, LOGS, AsJson, Encoding, with_settings
from adalloc.cli.terminal import complain, print_json, reading, report_problems, say, show, table
from adalloc.errors import InputError
from adalloc.files.problems import Problems
from adalloc.model.money import display_amount
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.model.campaign import Campaign
    from adalloc.trainer.feasibility import Delivery, Verdict

_RIVALS_SHOWN = 3


@with_settings("seed", *INPUT, *LOGS)
def forecast(
    settings: Settings,
    campaigns: Annotated[Path, typer.Option(help="Campaign file.")],
    events: Annotated[list[Path], typer.Option(help="Log of typical traffic; repeat for several.")],
    add: Annotated[
        Path | None, typer.Option(help="Campaign file with the contract to be added.")
    ] = None,
    day: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"],
            help="Date to check.",
            show_default="the log's last, or the added contract's first if later",
        ),
    ] = None,
    budgets: Annotated[
        bool, typer.Option("--budgets", help="Where there is no goal, ask if the budget is spent.")
    ] = False,
    tolerance: Annotated[
        float, typer.Option(min=0.001, max=0.25, help="Share of a goal that may be missed.")
    ] = 0.02,
    encoding: Encoding = None,
    as_json: AsJson = False,
) -> None:
    """Check that impression goals can be delivered, and name the campaigns that fall short."""
    from adalloc.files.campaigns import read_campaigns
    from adalloc.files.logs import read_log
    from adalloc.model.catalog import Catalog
    from adalloc.trainer.feasibility import check_contracts, take_inventory

    booked, added = (read_campaigns(path, encoding) if path else [] for path in (campaigns, add))
    catalog, new = Catalog([*booked, *added]), [each.id for each in added]
    problems = Problems()
    with reading("Reading", events) as progress:
        log = read_log(events, settings=settings, problems=problems, progress=progress)
        try:
            inventory = take_inventory(catalog, log, new)
        finally:
            report_problems(problems)
    when = day.date() if day else max([inventory.last_day, *map(_first_day, added)])

    def check(without: list[str]) -> "Verdict":
        return check_contracts(
            catalog,
            inventory,
            when,
            tolerance=tolerance,
            budgets=budgets,
            without=without,
            seed=settings.seed,
        )

    verdict = check([])
    _require_goals(verdict, new, when, budgets)
    # Taking a contract away cannot spoil a yes.
    before = (verdict.deliverable or check(new).deliverable) if new else None
    checked = {each.id for each in verdict.contracts}
    if capped := [
        c.id for c in catalog.campaigns if c.id in checked and c.frequency_cap is not None
    ]:
        complain(f"frequency caps are not applied, and may hold back {_some(capped)}")
    if inventory.hours < 24:
        complain(
            f"the log spans {inventory.hours} of 24 hours, and counts as a whole day's traffic"
        )
    if verdict.tolerance > tolerance:
        complain(f"small goals or budgets loosened the tolerance to {verdict.tolerance:.1%}")

    if as_json:
        traffic = {"day": when, "events_a_day": round(inventory.events_a_day)}
        print_json({**traffic, "added": new, "deliverable_before": before, **vars(verdict)})
        return
    say(f"{when}, on {inventory.events_a_day:,.0f} impressions a day")
    headers = ["contract", "short of", "competes with", "goal", "eligible", "expected"]
    shortest_first = sorted(verdict.contracts, key=lambda c: (not c.short, c.expected / c.goal))
    show(table(headers, map(_row, shortest_first), text_columns=3))
    say(_answer(verdict, new, before))


def _first_day(campaign: "Campaign") -> date:
    from adalloc.model.periods import local_date

    return local_date(max(campaign.flight[0], 0), campaign.timezone)


def _require_goals(verdict: "Verdict", new: list[str], day: date, budgets: bool) -> None:
    """A yes about nothing would mislead."""
    checked = {each.id for each in verdict.contracts}
    idle = [name for name in new if name not in checked]
    if idle or not checked:
        who = f"{idle[0]!r} has no" if idle else "no campaign has an"
        hint = "" if budgets else ", or add --budgets to ask about spending"
        raise InputError(
            f"{who} impression goal due on {day}: set daily_impressions, or total_impressions and "
            f"an end; or choose a --day on which it runs{hint}"
        )


def _row(contract: "Delivery") -> list[str]:
    amounts = contract.goal, contract.eligible, contract.expected
    shown = [display_amount(x) if contract.unit == "micros" else f"{x:,.0f}" for x in amounts]
    return [contract.id, contract.short or "", _some(list(contract.competitors)), *shown]


def _some(names: list[str]) -> str:
    more = len(names) - _RIVALS_SHOWN
    return ", ".join(names[:_RIVALS_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _answer(verdict: "Verdict", new: list[str], before: bool | None) -> str:
    if verdict.deliverable:
        return f"Yes: every goal can be met, to within {verdict.tolerance:.1%}."
    short = sum(each.short is not None for each in verdict.contracts)
    answer = f"No: {short} of {len(verdict.contracts)} would fall short."
    if new:
        answer += f" Without {_some(new)}, {'all' if before else 'still not all'} can be delivered."
    return answer
