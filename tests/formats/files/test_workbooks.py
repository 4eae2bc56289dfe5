import io
import zipfile
from datetime import date, datetime

import openpyxl

from adalloc.model.campaign import Campaign


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def test_typed_cells_keep_their_meaning(load):
    midnight = datetime.fromisoformat("2026-03-31T00:00")
    book = workbook(
        Cover=[["Media plan"]],
        March=[
            ["Spring"],
            [],
            ["ID", "Daily Budget", "End", "Advertiser"],
            ["007", 1.234, date(2026, 3, 31), "acme"],
            [8, 0.1 + 0.2, midnight],
            [9, 0],
        ],
    )
    book["March"]["A5"].number_format = "000"
    book["March"].merge_cells("D4:D5")
    assert load(saved(book), "c.xlsx") == [
        Campaign(id="007", daily_budget_micros=1_234_000, end=date(2026, 3, 31), advertiser="acme"),
        Campaign(id="008", daily_budget_micros=300_000, end=midnight, advertiser="acme"),
        Campaign(id="9", daily_budget_micros=0),
    ]


def test_a_lost_value_is_not_taken_for_no_limit(refusal):
    book = workbook(Plan=[["id", "daily_budget"], ["a", "=2*50"], ["b", "#REF!"]])
    assert refusal(saved(book), "c.xlsx").split("\n  ")[1:] == [
        "c.xlsx, sheet 'Plan', row 2, column B (daily_budget): "
        "the formula has no saved result: open the workbook and save it",
        "c.xlsx, sheet 'Plan', row 3, column B (daily_budget): the cell shows the error #REF!",
    ]


def test_a_formula_gives_its_saved_result(load):
    book = workbook(Plan=[["id", "daily_budget"], ["a", "=2*50"], ["b", '=""']])
    calculated = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(saved(book))) as old, zipfile.ZipFile(calculated, "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"2*50</f>", b"2*50</f><v>100</v>")
            new.writestr(name, part.replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    campaigns = load(calculated.getvalue(), "c.xlsx")
    assert [each.daily_budget_micros for each in campaigns] == [100_000_000, None]


def test_of_several_sheets_only_one_named_campaigns_is_chosen(load, refusal):
    book = workbook(Old=[["id"], ["a"]], New=[["id"], ["b"]])
    assert "sheets 'Old' and 'New' could each hold" in refusal(saved(book), "c.xlsx")
    book["New"].title = "Campaigns"
    assert load(saved(book), "c.xlsx") == [Campaign(id="b")]


def test_a_damaged_workbook_is_refused(refusal):
    assert "not a readable .xlsx" in refusal(saved(workbook(Plan=[["id"]]))[:-200], "c.xlsx")
