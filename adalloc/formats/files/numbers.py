"""Numbers as people write them: 1,250.50 or 1.250,50 € or CHF 1'250.50.

Only one form can mean two things: a single mark before three digits, as in 1.234. The other
numbers of the same file usually settle it. When they do not, it is an error and never a guess.
"""

import re
from collections.abc import Iterable
from decimal import Decimal

from adalloc.text import quoted

_CODES = (
    "AED|ARS|AUD|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EUR|GBP|HKD|HUF|IDR|ILS|INR|JPY|KRW|MXN|MYR|NGN|"
    "NOK|NZD|PHP|PLN|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
CURRENCY = rf"(?:[A-Z]{{0,2}}\$|[£¥￥\u20a0-\u20bf฿]|{_CODES}|kr\.?|zł|Kč|Ft|Fr\.)"
_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}

_WITH_CURRENCY = re.compile(rf"({CURRENCY})?\s*+(.*?)\s?({CURRENCY})?", re.DOTALL)
_FORMS = {
    mark: re.compile(
        rf"""(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group}\s'’])(?:\d{{2,3}}(?P=group))*\d{{3}})
             (?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d{{1,3}})?""",
        re.VERBOSE,
    )
    for mark, group in (".,", ",.")
}


class Numbers:
    """Reads the numbers of one file. Each method raises ValueError with the cause.

    `cells` are all the file's numbers. `usual_mark` is the decimal mark of its kind of file, if
    that has one, and counts only when no cell shows which is in use.
    """

    def __init__(self, cells: Iterable[object] = (), usual_mark: str | None = None) -> None:
        readings = (_readings(_split(cell)[1]) for cell in cells if isinstance(cell, str))
        self._marks = {next(iter(each)) for each in readings if len(each) == 1}
        self._usual_mark = usual_mark
        self._currency = ""

    def budget(self, value: object) -> Decimal:
        if not isinstance(value, str):
            return _typed(value)
        currency, digits = self._without_currency(value)
        if self._marks:
            return _read(value, digits, self._marks)
        # Sums in dollars and pounds have a point; 1.250 € is as likely to be German as Irish.
        point = value.startswith(("$", "£")) or (self._usual_mark == "." and not currency)
        return _read(value, digits, {"."} if point else set())

    def price(self, value: object) -> Decimal:
        """Read a price as a budget is read, except that three decimals are common, so 1,250 needs
        more evidence."""
        if isinstance(value, str) and "," in value and not self._marks:
            return _read(value, self._without_currency(value)[1], set())
        return self.budget(value)

    def unit_price(self, value: object) -> Decimal:
        """The price of one impression, in which a lone mark is always the decimal mark."""
        if not isinstance(value, str):
            return _typed(value)
        digits = self._without_currency(value)[1]
        return _read(value, digits, {"," if "," in digits else "."})

    def count(self, value: object) -> int:
        if isinstance(value, str):
            # Counts have no decimals, so a mark groups them unless the file uses it for decimals.
            decimal_marks = self._marks or {self._usual_mark or "."}
            grouping = {".", ","} & set(value) - decimal_marks
            number = _read(value, value.strip(), {".", ","} - grouping)
        else:
            number = _typed(value)
        if number != number.to_integral_value():
            raise ValueError(f"{quoted(value)} is not a whole number")
        return int(number)

    def _without_currency(self, text: str) -> tuple[str, str]:
        currency, digits = _split(text)
        self._currency = self._currency or currency
        if currency and _sign(currency) != _sign(self._currency):
            raise ValueError(
                f"{quoted(text)} is in {currency}, but an earlier amount is in {self._currency}: "
                "all amounts must be in one currency"
            )
        return currency, digits


def _sign(currency: str) -> str:
    return _SIGNS.get(currency, currency)


def _split(text: str) -> tuple[str, str]:
    """The currency, if there is one, and the rest."""
    match = _WITH_CURRENCY.fullmatch(text.strip())
    assert match  # every part is optional
    return match[1] or match[3] or "", match[2].strip()


def _readings(digits: str) -> dict[str, Decimal]:
    """What the digits mean under each decimal mark that fits them."""
    sign = "-" if digits.startswith(("-", "−")) else ""
    digits = digits[1:] if sign else digits.removeprefix("+")
    readings = {}
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(digits)) and (match["whole"] or match["fraction"]):
            whole = re.sub(r"\D", "", match["whole"])
            exponent = match["exponent"] or ""
            readings[mark] = Decimal(f"{sign}0{whole}.{match['fraction'] or ''}{exponent}")
    return readings


def _read(text: str, digits: str, marks: set[str]) -> Decimal:
    readings = _readings(digits)
    if not readings:
        raise ValueError(f"{quoted(text)} is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if len(marks) == 1:
        return readings[next(iter(marks))]
    small, large = sorted(readings.values(), key=abs)
    decimals = f"{digits}0" if small != int(small) else int(small)
    raise ValueError(f"{quoted(text)} is ambiguous: write {large} or {decimals}")


def _typed(value: object) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        raise ValueError(f"{quoted(value)} is not a number")
    number = Decimal(str(value))
    if not number.is_finite() or number.adjusted() > 999:
        raise ValueError(f"{quoted(value)} is not a finite number")
    return number
