"""What a deployment knows of a campaign's traffic, to say why it falls short.

The flight plan forecasts what becomes of it. Where that is missing, or expects no shortfall and so
has been overtaken, the ledger tells only of wins and of limits.
"""

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.causes import FULL, LOSSES, Cause, Why, own_limit, why_short
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, TOTAL_MONEY, UNITS
from adalloc.model.flight_plan import TODAY, WHOLE_FLIGHT, FlightPlan
from adalloc.model.periods import DAY
from adalloc.model.plan import Plan

_PLAN_GOOD_FOR_MS = DAY


def current_flights(catalog: Catalog, plan: Plan | None, now: int) -> FlightPlan | None:
    """Return the flight plan, unless it is old or was made before the last edit."""
    if plan and plan.flights and plan.campaigns_version == catalog.version:
        return plan.flights if now - plan.flights.made_at < _PLAN_GOOD_FOR_MS else None
    return None


class ShortfallCauses:
    def __init__(self, catalog: Catalog, used: Ints, plan: Plan | None, now: int) -> None:
        self._catalog, self._used = catalog, used
        self._is_full = used >= FULL * catalog.limit
        self._flights = flights = current_flights(catalog, plan, now)
        # By account and span: whether the plan expects it to fall short, and says why.
        self._is_foreseen = np.zeros((len(used), 2), np.bool_)
        if plan and flights and len(flights.won) and plan.is_for(catalog):
            account, counter = catalog.resources
            self._is_foreseen[:, TODAY] = catalog.day_bounds(now)[0] <= flights.made_at
            self._is_foreseen[account[flights.finishes], TODAY] = False
            self._is_foreseen[account[~flights.finishes & IS_TOTAL[counter]], WHOLE_FLIGHT] = True

    def why_today(self, at: int, delivered: float, *, unserved: float, shared_binds: bool) -> Why:
        """`unserved` is the part of its day before serving began, over the part since.

        `shared_binds` if its advertiser's budget is expected to be spent today.
        """
        won, lost, rivals = self._outcomes(at, TODAY)
        lost[Cause.LATE_START] = unserved * (won + lost[:LOSSES].sum())
        is_foreseen, shared = self._is_foreseen[at, TODAY], self._catalog.advertiser[at]
        if shared_binds and (won > 0 or (not is_foreseen and self._is_full[shared].any())):
            _blame(lost, Cause.ADVERTISER_BUDGET, won)
        return why_short(delivered, won, lost, rivals, sees_traffic=is_foreseen)

    def why_in_flight(self, at: int, *, delivered: float, projected: float) -> Why:
        won, lost, rivals = self._outcomes(at, WHOLE_FLIGHT)
        is_foreseen, shared = self._is_foreseen[at, WHOLE_FLIGHT], self._catalog.advertiser[at]
        if self._is_full[at, TOTAL_MONEY]:
            _blame(lost, Cause.TOTAL_BUDGET, won)
        elif not is_foreseen and shared != NONE and self._is_full[shared].any():
            _blame(lost, Cause.ADVERTISER_BUDGET, won)
        elif not is_foreseen and (is_full := self._is_full[at] & ~IS_TOTAL).any():
            _blame(lost, own_limit(is_full.argmax()), won)
        before = delivered if is_foreseen else 0
        return why_short(projected, won, lost, rivals, before=before, sees_traffic=is_foreseen)

    def _outcomes(self, at: int, span: int) -> tuple[float, Floats, list[str]]:
        """Return the number of events won, the number lost to each cause, and the rivals."""
        lost = np.zeros(len(Cause))
        if not (self._flights and self._is_foreseen[at, span]):
            return self._used[at, IMPRESSIONS + UNITS * (span == WHOLE_FLIGHT)], lost, []
        planned = self._flights.lost[at, span]  # an older plan may know fewer causes
        lost[: len(planned)] = planned
        rivals = [
            self._catalog.ids[each] for each in self._flights.rivals[at, span] if each != NONE
        ]
        return self._flights.won[at, span], lost, rivals


def _blame(lost: Floats, limit: Cause, won: float) -> None:
    """Make a used-up limit the main cause, since it would stop the campaign in any case."""
    lost[limit] = max(won + lost[:LOSSES].sum(), 1)
