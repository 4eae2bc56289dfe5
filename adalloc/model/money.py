"""Money is a whole number of micros: millionths of the deployment's one currency."""

from decimal import ROUND_HALF_UP, Decimal
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from adalloc.model.arrays import Ints

Micros = TypeVar("Micros", int, "Ints")

MICROS = 1_000_000
HALF = 0.500001  # rounds a half up, as in a campaign file, even if a float falls a hair short of it

MAX_BID = 1_000_000 * MICROS
# Redis scripts compare amounts as doubles, which hold whole numbers exactly up to 2**53.
MAX_LIMIT = 9_000_000_000 * MICROS
# "No limit" is a limit too, so that every counter stays exact.
NO_LIMIT = 2**53 - 1


def to_micros(amount: Decimal) -> int:
    """An amount in currency units, to the nearest micro; a half rounds up."""
    return int((amount * MICROS).to_integral_value(ROUND_HALF_UP))


def per_impression(cpm_micros: Micros) -> Micros:
    """The price of one impression at this CPM, to the nearest micro; a half rounds up."""
    return (cpm_micros + 500) // 1000


def exact_amount(micros: int) -> str:
    """Every significant digit and no grouping, for files: 1250.50 or 0.0021."""
    whole, fraction = divmod(abs(micros), MICROS)
    return f"{'-' * (micros < 0)}{whole}.{f'{fraction:06d}'.rstrip('0'):0<2}"


def display_amount(micros: float, decimals: int = 2) -> str:
    """Rounded, to the cent by default, and grouped, for people: 1,250.50."""
    return f"{micros / MICROS:,.{decimals}f}"


def decimals_for(largest_micros: int) -> int:
    """Enough to give the largest of some amounts three digits, so that small ones still differ."""
    return min(max(9 - len(str(largest_micros)), 2), 6) if largest_micros else 2
