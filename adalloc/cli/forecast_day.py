"""`adalloc forecast` for one day: the sampled test of packing and covering."""

from datetime import date
from typing import Any

from adalloc.cli.forecast_tables import answer, contract_table, some
from adalloc.cli.terminal import complain, say, show
from adalloc.errors import InputError
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import local_date
from adalloc.trainer.feasibility import Inventory, Verdict, check_contracts


def check_day(
    catalog: Catalog,
    added: list[Campaign],
    inventory: Inventory,
    day: date | None,
    *,
    tolerance: float,
    budgets: bool,
    seed: int,
) -> dict[str, Any]:
    """The answer, with the keys of `--json`."""
    new = [each.id for each in added]
    when = day or max([inventory.last_day, *map(_first_day, added)])

    def check(without: list[str]) -> Verdict:
        return check_contracts(
            catalog,
            inventory,
            when,
            tolerance=tolerance,
            budgets=budgets,
            without=without,
            seed=seed,
        )

    verdict = check([])
    _require_goals(verdict, new, when, budgets)
    # Taking a contract away cannot spoil a yes.
    before = (verdict.deliverable or check(new).deliverable) if new else None
    checked = {each.id for each in verdict.contracts}
    if capped := [
        name for name in catalog.ids if name in checked and catalog.capped[catalog.index[name]]
    ]:
        complain(f"frequency caps are not applied, and may hold back {some(capped)}")
    if inventory.hours < 24:
        complain(
            f"the log spans {inventory.hours} of 24 hours, and counts as a whole day's traffic"
        )
    if verdict.tolerance > tolerance:
        complain(f"small goals or budgets loosened the tolerance to {verdict.tolerance:.1%}")
    traffic = {"day": when, "events_a_day": round(inventory.events_a_day)}
    return {**traffic, "added": new, "deliverable_before": before, **vars(verdict)}


def show_day(found: dict[str, Any]) -> None:
    say(f"{found['day']}, on {found['events_a_day']:,} impressions a day")
    show(contract_table(found["contracts"]))
    say(answer(found["contracts"], found["tolerance"], found["added"], found["deliverable_before"]))


def _first_day(campaign: Campaign) -> date:
    return local_date(max(campaign.flight[0], 0), campaign.timezone)


def _require_goals(verdict: Verdict, new: list[str], day: date, budgets: bool) -> None:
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
