import json

import pytest
import typer
from typer.testing import CliRunner

from adalloc.cli.forecast import forecast
from adalloc.errors import InputError

HEADER = "id,daily_impressions,cpm,targeting,start\n"


def invoke(*arguments):
    app = typer.Typer()
    app.command()(forecast)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def run(tmp_path):
    """On a day of 1,200 events, half of them from Germany."""
    events = (
        {"id": f"e{at}", "ts": 1_772_582_400 + at * 72, "attrs": {"country": ["DE", "FR"][at % 2]}}
        for at in range(1200)
    )
    day = "\n".join(map(json.dumps, events))

    def run(booked, *flags, add=None, log=day, encoding="utf-8"):
        files = {"campaigns.csv": HEADER + booked, "events.jsonl": log}
        for name, text in (files | ({"add.csv": HEADER + add} if add else {})).items():
            (tmp_path / name).write_text(text, encoding=encoding)
            flags += (f"--{name.partition('.')[0]}", tmp_path / name)
        return invoke(*flags, "--tolerance", 0.04)

    run.day = day
    return run


def test_deliverable_contracts_get_a_yes(run):
    result = run("shoes,500,2,country=DE,\nbank,600,2,,")
    assert result.stdout.splitlines()[0] == "2026-03-04, on 1,200 impressions a day"
    assert result.stdout.endswith("Yes: every goal can be met, to within 4.0%.\n")
    assert result.stderr == ""


def test_one_more_contract_is_checked_on_its_first_day_and_its_rivals_are_named(run):
    arguments = {"booked": "[b]shoes,500,2,country=DE,", "add": "boots,400,2,country=DE,2026-05-01"}
    lines = run(**arguments).stdout.splitlines()
    assert lines[0].startswith("2026-05-01")
    assert ["boots", "competition", "400", "600"] in [x.split()[:4] for x in lines]
    assert "boots falls short: other campaigns win 50% of its traffic: [b]shoes." in lines
    assert lines[-1] == "No: 2 of 2 would fall short. Without boots, all can be delivered."


def test_json_tells_whether_the_contracts_were_overbooked_already(run):
    document = json.loads(run("shoes,700,2,country=DE,", "--json", add="bank,100,2,,").stdout)
    assert (document["deliverable"], document["deliverable_before"]) == (False, False)
    assert (document["day"], document["added"]) == ("2026-03-04", ["bank"])
    shoes, bank = document["contracts"]
    assert (shoes["short"], shoes["goal"], shoes["eligible"]) == ("traffic", 700, 600)
    assert (bank["short"], bank["competitors"]) == (None, {})


def test_json_has_every_key_that_was_released_for_one_day(run):
    document = json.loads(run("bank,100,2,,", "--json", "--seed", 3, "--day", "2026-03-09").stdout)
    assert (document["added"], document["deliverable_before"]) == ([], None)
    assert (document["day"], document["events_a_day"]) == ("2026-03-09", 1200)
    assert (document["deliverable"], document["tolerance"], document["draws"]) == (True, 0.04, 1200)
    released = {"id", "unit", "goal", "eligible", "expected", "short", "competitors"}
    assert released < set(document["contracts"][0])


def test_both_campaign_files_are_read_in_the_given_encoding(run):
    flags = "--json", "--encoding", "cp1250"
    result = run("łódź,100,2,,", *flags, add="żagań,100,2,,", encoding="cp1250")
    assert [each["id"] for each in json.loads(result.stdout)["contracts"]] == ["łódź", "żagań"]


def test_bad_lines_and_a_short_log_are_reported_beside_the_json(run):
    result = run("bank,100,2,,", "--json", log="\n".join([*run.day.splitlines()[:300], "{"]))
    assert json.loads(result.stdout)["events_a_day"] == pytest.approx(1200, rel=0.1)
    assert "events.jsonl:301" in result.stderr
    assert "its other hours are guessed" in result.stderr


@pytest.mark.parametrize(
    ("booked", "options", "message"),
    [
        ("bank,,2,,", {}, "no campaign has an impression goal due on 2026-03-04.*--budgets"),
        ("bank,9,2,,", {"add": "boots,,2,,"}, "'boots' has no impression goal"),
        ("bank,9,2,,\nbank,9,2,,", {}, "'bank'"),
        ("bank,9,2,,", {"log": "\n"}, "no valid events"),
    ],
)
def test_a_question_with_no_answer_is_an_error(run, booked, options, message):
    with pytest.raises(InputError, match=message):
        run(booked, **options)
