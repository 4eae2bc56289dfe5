"""What `adalloc forecast` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.table import Table

from adalloc.cli.terminal import say, show, table
from adalloc.model.causes import RIVALS_NAMED
from adalloc.model.money import display_amount
from adalloc.trainer.availability import Availability, Delivery
from adalloc.trainer.outlook import Outlook


def show_answer(found: Availability, tolerance: float, *, is_range: bool) -> None:
    dates = f"{found.first_day} to {found.last_day}" if is_range else found.first_day
    say(f"{dates}, on {found.events:,.0f} impressions" + " a day" * (not is_range))
    if found.drafts:
        rows = (
            (each.id, *(f"{x:,.0f}" for x in (each.matching, each.free, each.expected)))
            for each in found.drafts
        )
        show(table(["draft", "matching", "free", "expected"], rows), "")
    ranked = sorted(
        found.contracts, key=lambda c: (not c.short, round(c.expected / (c.goal or 1), 3))
    )
    if ranked:
        show(_contract_table(ranked, found.displaced))
    for each in ranked:
        if each.short:
            say(f"{each.id} falls short: {each.why}.")
    names = [each.id for each in found.drafts]
    if names:
        say(f"Displaced: {some(list(found.displaced)) or 'no booked contract'}.")
    say(_answer(ranked, tolerance, names, found.deliverable_before))


def day_document(found: Availability, outlook: Outlook, tolerance: float) -> dict[str, Any]:
    """The top-level keys of `--json`."""
    return {
        "day": found.first_day,
        "events_a_day": round(found.events),
        "added": [each.id for each in found.drafts],
        "deliverable_before": found.deliverable_before if found.drafts else None,
        "deliverable": found.deliverable,
        "tolerance": tolerance,
        "draws": outlook.forecast.week.pool.batch.size,
        "contracts": found.contracts,
        "drafts": found.drafts,
        "displaced": found.displaced,
    }


def _contract_table(contracts: Sequence[Delivery], displaced: Mapping[str, float]) -> Table:
    headers = ["contract", "short of", "goal", "eligible", "expected", "range", "chance"]
    rows = []
    for each in contracts:
        amounts = [_amount(each, x) for x in (each.goal, each.eligible, each.expected)]
        low, high = _amount(each, each.low), _amount(each, each.high)
        amounts += [high if low == high else f"{low.split()[0]}-{high}", f"{each.chance:.0%}"]
        if displaced:
            amounts.append(_amount(each, displaced[each.id]) if each.id in displaced else "")
        rows.append([each.id, each.short or "", *amounts])
    return table([*headers, "displaced"] if displaced else headers, rows, text_columns=2)


def some(names: list[str]) -> str:
    more = len(names) - RIVALS_NAMED
    return ", ".join(names[:RIVALS_NAMED]) + (f" and {more} more" if more > 0 else "")


def _answer(contracts: Sequence[Delivery], tolerance: float, new: list[str], before: bool) -> str:
    if not (short := sum(each.short is not None for each in contracts)):
        return f"Yes: every goal can be met, to within {tolerance:.1%}."
    verdict = f"No: {short} of {len(contracts)} would fall short."
    if new:
        verdict += f" Without {some(new)}, {'all' if before else 'still not all'} can be delivered."
    return verdict


def _amount(contract: Delivery, amount: float) -> str:
    if contract.unit == "micros":
        return display_amount(amount)
    return f"{amount:,.0f}" + " clicks" * (contract.unit == "clicks")
