"""A prepaid balance, as a limit on the total money of an advertiser.

The ledger's total also counts what was billed while the advertiser was not prepaid. So each switch
notes that total, and only what is billed between a switch on and a switch off uses up credits.
"""

from typing import NamedTuple

from adalloc.model.money import MAX_LIMIT


class Credit(NamedTuple):
    advertiser: str
    reference: str
    amount_micros: int  # below zero for a refund


class Switch(NamedTuple):
    change: int  # its id in the history
    is_on: bool
    billed_micros: int  # the advertiser's total at that instant


class Funds(NamedTuple):
    """Like its spend, an advertiser's funds are kept by its id, and no edit removes them."""

    credited_micros: int = 0
    switches: tuple[Switch, ...] = ()

    @property
    def is_prepaid(self) -> bool:
        return bool(self.switches) and self.switches[-1].is_on

    @property
    def limit_micros(self) -> int:
        """While it is prepaid: the total in the ledger at which the balance is zero."""
        return min(max(self.balance_micros(billed_micros=0), 0), MAX_LIMIT)

    def balance_micros(self, billed_micros: int) -> int:
        """What is left of the credits when the ledger has this total."""
        used, since = 0, None
        for switch in self.switches:
            # A rebuild may join two histories, in each of which it was switched on.
            if switch.is_on and since is None:
                since = switch.billed_micros
            elif not switch.is_on and since is not None:
                used, since = used + max(switch.billed_micros - since, 0), None
        return self.credited_micros - used - (0 if since is None else billed_micros - since)


NO_FUNDS = Funds()
