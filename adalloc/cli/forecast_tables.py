"""What both kinds of `adalloc forecast` print."""

from collections.abc import Mapping, Sequence

from rich.table import Table

from adalloc.cli.terminal import table
from adalloc.model.money import display_amount
from adalloc.trainer.feasibility import Delivery

_RIVALS_SHOWN = 3


def contract_table(
    contracts: Sequence[Delivery], displaced: Mapping[str, float] | None = None
) -> Table:
    """The shortest come first."""
    headers = ["contract", "short of", "competes with", "goal", "eligible", "expected"]
    rows = []
    for each in sorted(contracts, key=lambda c: (not c.short, round(c.expected / c.goal, 3))):
        amounts = [_amount(each, x) for x in (each.goal, each.eligible, each.expected)]
        if displaced:
            amounts.append(_amount(each, displaced[each.id]) if each.id in displaced else "")
        rows.append([each.id, each.short or "", some(list(each.competitors)), *amounts])
    return table([*headers, "displaced"] if displaced else headers, rows, text_columns=3)


def some(names: list[str]) -> str:
    more = len(names) - _RIVALS_SHOWN
    return ", ".join(names[:_RIVALS_SHOWN]) + (f" and {more} more" if more > 0 else "")


def answer(
    contracts: Sequence[Delivery], tolerance: float, new: list[str], before: bool | None
) -> str:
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
