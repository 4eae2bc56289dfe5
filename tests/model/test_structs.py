import pytest

from adalloc.model.decision import Decision
from adalloc.model.structs import from_columns, to_columns


def test_columns_go_to_the_fields_that_they_name_and_come_back():
    columns = {"ad": ["x", "y"], "price_micros": [1, 2], "id": ["1", "2"], "campaign": ["a", "b"]}
    records = list(from_columns(Decision, **columns))
    assert records == [Decision("1", "a", 1, ad="x"), Decision("2", "b", 2, ad="y")]
    assert vars(to_columns(Decision, records)).items() >= columns.items()


@pytest.mark.parametrize("price", [{}, {"price_micros": [1], "price": [1]}])
def test_a_missing_or_unknown_column_is_refused(price):
    with pytest.raises(TypeError, match="price"):
        from_columns(Decision, id=["1"], campaign=["a"], **price)
