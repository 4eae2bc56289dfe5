import json
import re
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from adalloc.cli.solve import ProblemName, solve
from adalloc.online.problems import PROBLEMS

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/reference/solve.md").read_text(encoding="utf-8")


def run(*arguments):
    app = typer.Typer()
    app.command()(solve)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_command_offers_every_problem():
    assert list(ProblemName) == list(PROBLEMS)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_example_beats_its_baseline_as_the_manual_shows(name):
    shown = re.search(rf"^\| \[`{name}`.* (\S+) \| (\S+) \|$", MANUAL, re.MULTILINE).groups()
    printed = run(name, ROOT / f"examples/solve/{name}.jsonl")
    result, baseline = map(float, re.findall(r"^(?:result|baseline) .* (\S+)$", printed, re.M))
    assert re.match(rf"{name}: [\d,]+ arrivals, sample of [\d,]+; \w+ is better\n", printed)
    assert abs(result - 1) < abs(baseline - 1)
    # Another release of HiGHS may pick another of several optimal solutions.
    assert [result, baseline] == pytest.approx(list(map(float, shown)), abs=0.02)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_manuals_file_gives_json_with_a_decision_for_each_arrival(name, tmp_path):
    section = MANUAL.split(f"## `{name}`")[1]
    file = tmp_path / "problem.jsonl"
    file.write_text(section.split("```json\n")[1].split("```")[0], encoding="utf-8")
    document = json.loads(run(name, file, "--json"))
    assert [decision["line"] for decision in document["decisions"]] == [2]
    assert document["result"]["ratio"] == document["result"]["value"] / document["offline"]["value"]


def test_an_optimum_of_zero_has_no_ratio(tmp_path):
    file = tmp_path / "problem.jsonl"
    file.write_text('{"nodes": {}}\n{"nodes": []}')
    assert json.loads(run("dag-flow", file, "--json"))["result"]["ratio"] is None
    assert run("dag-flow", file).rstrip().endswith("-")


def test_the_manuals_python_runs():
    names = {}
    exec(MANUAL.split("```python\n")[1].split("```")[0], names)
    assert names["machine"] == "europe"
