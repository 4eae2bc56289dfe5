from decimal import Decimal

import pytest

from adalloc.formats.files.numbers import Numbers


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("1,250.50", "1250.5"),
        ("1.250,50 €", "1250.5"),
        ("1\u202f250,50\xa0€", "1250.5"),
        ("CHF 1'250.50", "1250.5"),
        ("R$ 1.250,50", "1250.5"),
        ("1250.5 USD", "1250.5"),
        ("₹12,50,000", "1250000"),
        ("1.250.000", "1250000"),
        ("$1,250", "1250"),
        ("0,125", "0.125"),
        ("1250.125", "1250.125"),
        (".5", "0.5"),
        ("1,5E+03", "1500"),
    ],
)
def test_a_number_with_one_reading_needs_no_context(text, amount):
    assert Numbers().budget(text) == Decimal(amount)


@pytest.mark.parametrize(
    "text", ["-", "$", ".", "1,2,3", "12 34", "1.25.0", "5k", "10%", "(5)", "NaN", "inf", "1_000"]
)
def test_other_text_is_not_a_number(text):
    with pytest.raises(ValueError, match="is not a number"):
        Numbers().budget(text)


@pytest.mark.parametrize(
    ("others", "usual_mark", "kind", "text", "expected"),
    [
        ([], ".", "budget", "1.250", 1.25),
        ([], ".", "budget", "1,250", 1250),
        ([], ".", "price", "1.250", 1.25),
        (["2,5"], ".", "budget", "1.250", 1250),
        (["2,5"], ",", "price", "1,250", 1.25),
        (["2.5"], ",", "price", "1,250", 1250),
        (["2,5"], ",", "unit_price", "1.250", 1.25),
        ([], ".", "count", "40,000", 40_000),
        ([], ",", "count", "40.000", 40_000),
        (["2,5"], None, "count", "40.000", 40_000),
        ([], ".", "count", "40.0", 40),
    ],
)
def test_the_rest_of_the_file_settles_a_lone_mark(others, usual_mark, kind, text, expected):
    assert getattr(Numbers([*others, text], usual_mark), kind)(text) == expected


@pytest.mark.parametrize(
    ("others", "usual_mark", "kind", "text"),
    [
        ([], ",", "budget", "1.250"),
        ([], ",", "budget", "1,250"),
        ([], None, "budget", "1.250"),
        ([], ".", "budget", "1.250 €"),
        ([], ".", "price", "1,250"),
        (["2,5", "2.5"], ".", "budget", "1.250"),
        (["2.5"], ".", "count", "40.000"),
    ],
)
def test_a_lone_mark_that_nothing_settles_is_ambiguous(others, usual_mark, kind, text):
    with pytest.raises(ValueError, match="is ambiguous"):
        getattr(Numbers([*others, text], usual_mark), kind)(text)


def test_a_count_has_no_fraction():
    with pytest.raises(ValueError, match="not a whole number"):
        Numbers().count("2.5")


def test_a_sign_and_its_code_are_one_currency():
    numbers = Numbers()
    assert [numbers.budget(text) for text in ("€5", "6 EUR", "7")] == [5, 6, 7]
