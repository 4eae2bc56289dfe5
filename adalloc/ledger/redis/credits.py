"""Credit an advertiser, once for each reference, and read what is left of its credits."""

from collections.abc import Sequence
from datetime import timedelta

import msgspec

from adalloc.errors import ConflictError, NotFoundError
from adalloc.ledger.redis.campaigns import Edited, make_edit
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.editing import credit_field
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.accounts import advertiser_account
from adalloc.model.advertiser import advertisers_of
from adalloc.model.counters import MONEY
from adalloc.model.document import Document, Edit
from adalloc.model.ledger import TOTAL, day_table
from adalloc.model.money import exact_amount
from adalloc.model.periods import DAY, HOUR, day_start, local_date
from adalloc.model.prepaid import Credit
from adalloc.model.progress import Progress
from adalloc.text import quoted

DAYS_AVERAGED = 7


class PrepaidBalance(msgspec.Struct):
    advertiser: str
    prepaid: bool
    credited_micros: int
    balance_micros: int
    days_left: float | None  # at its recent spend; None if it has had none, or is not prepaid


def add_credit(store: Store, credit: Credit, by: str | None = None) -> Edited:
    """It makes no change if it was counted before."""

    def credited(document: Document) -> Edit:
        if credit.advertiser not in document.advertisers:
            raise NotFoundError(f"there is no advertiser {quoted(credit.advertiser)}")
        # Had another process added it since the document was read, the edit would be refused.
        with store.redis() as client:
            field = credit_field(credit.advertiser, credit.reference)
            counted = client.hget(store.key("credits"), field)
        if counted is not None and int(counted) != credit.amount_micros:
            cause = f"reference {quoted(credit.reference)} was for {exact_amount(int(counted))}"
            raise ConflictError(f"{cause}: another amount needs another reference")
        left = document.funds_of(credit.advertiser).credited_micros
        if counted is None and left + credit.amount_micros < 0:
            raise ConflictError(f"no more than was credited can be refunded: {exact_amount(left)}")
        return Edit(credit=credit if counted is None else None)

    return make_edit(store, credited, by)


def read_credits(store: Store) -> list[Credit]:
    with store.redis() as client:
        stored = client.hgetall(store.key("credits"))
    pairs = ((msgspec.json.decode(field), amount) for field, amount in stored.items())
    return [
        Credit(name, reference, amount_micros=int(amount)) for (name, reference), amount in pairs
    ]


def read_balances(
    store: Store, document: Document, advertisers: Sequence[str]
) -> list[PrepaidBalance]:
    """Recent spend is that of today and the seven dates before, from the first that had any."""
    if not advertisers:
        return []
    now = Progress(read_snapshot(store).positions).now or 0
    found = advertisers_of(document.campaigns_of(set(advertisers)))
    zone_of = {each.id: each.timezone for each in found}
    zones = [zone_of.get(name, "UTC") for name in advertisers]
    dates = {
        zone: [local_date(now, zone) - timedelta(n) for n in range(DAYS_AVERAGED, -1, -1)]
        for zone in set(zones)
    }
    tables = {day_table(day) for days in dates.values() for day in days}
    ledger = read_snapshot(store, [TOTAL, *tables]).ledger
    billed = {name: ledger.table(name, len(document.accounts))[:, MONEY] for name in ledger.tables}
    rows, balances = {name: row for row, name in enumerate(document.accounts)}, []
    for name, zone in zip(advertisers, zones, strict=True):
        row, funds = rows[advertiser_account(name)], document.funds_of(name)
        left = funds.balance_micros(billed_micros=int(billed[TOTAL][row]))
        spent = {day: each for day in dates[zone] if (each := int(billed[day_table(day)][row]))}
        days_left = 0.0 if left <= 0 else None
        if spent and left > 0:
            days = max(now - day_start(min(spent), zone), HOUR) / DAY
            days_left = round(left / sum(spent.values()) * days, 2)
        balances.append(
            PrepaidBalance(
                advertiser=name,
                prepaid=funds.is_prepaid,
                credited_micros=funds.credited_micros,
                balance_micros=left,
                days_left=days_left if funds.is_prepaid else None,
            )
        )
    return balances
