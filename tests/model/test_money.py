from decimal import Decimal

import pytest

from adalloc.model.money import display_amount, exact_amount, per_impression, to_micros


@pytest.mark.parametrize(
    ("amount", "micros"),
    [("250", 250_000_000), ("0.0021", 2100), ("0.0000005", 1), ("0.00000049", 0)],
)
def test_an_amount_goes_to_the_nearest_micro_and_a_half_up(amount, micros):
    assert to_micros(Decimal(amount)) == micros


@pytest.mark.parametrize(
    ("cpm", "micros"), [("2.50", 2500), ("1.2345", 1235), ("1.2344", 1234), ("0.0004", 0)]
)
def test_an_impression_costs_a_thousandth_of_the_cpm(cpm, micros):
    assert per_impression(to_micros(Decimal(cpm))) == micros


@pytest.mark.parametrize(
    ("micros", "exact", "displayed"),
    [
        (0, "0.00", "0.00"),
        (2100, "0.0021", "0.00"),
        (1_250_500_000, "1250.50", "1,250.50"),
        (-1_500_000, "-1.50", "-1.50"),
        (8_999_999_999_999_999, "8999999999.999999", "9,000,000,000.00"),
    ],
)
def test_files_get_every_digit_and_people_get_cents(micros, exact, displayed):
    assert (exact_amount(micros), display_amount(micros)) == (exact, displayed)
