"""docs/start/replay.md shows what replay prints, and its reference names all that it writes."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from adalloc.replay.report.campaign_csv import COLUMNS
from tests.support.commands import adalloc
from tests.support.guides import blocks, commands

ROOT = Path(__file__).parents[2]
MANUAL = ROOT / "docs/start/replay.md"
OUTPUT = ROOT / "docs/reference/replay-output.md"


@pytest.fixture(autouse=True)
def examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def words(text):
    """Shares of the optimum are numbers, since the solver's last digit depends on the processor."""
    return [
        float(each[:-1]) if re.fullmatch(r"\d+\.\d\d%", each) else each for each in text.split()
    ]


def named_in(heading):
    section = OUTPUT.read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`(\w+)`", section))


@pytest.mark.parametrize("block", blocks(MANUAL, "console"), ids=["table", "what-if"])
def test_each_command_prints_what_the_page_shows(block):
    *preparation, (command, shown) = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.M)
    for line, _ in preparation:
        subprocess.run(line, shell=True, check=True)
    done = adalloc(*shlex.split(command)[1:])
    assert (done.status, done.err) == (0, "")
    assert words(done.out) == pytest.approx(words(shown), abs=0.011)


def test_every_field_of_the_json_and_column_of_the_csv_is_explained():
    [command] = [each for each in commands(MANUAL) if "--json" in each]
    run = adalloc(*command[1:]).json["runs"][0]
    assert {*run, *run["campaigns"][0]} <= named_in("JSON and decisions")
    assert Path("decisions.balance.jsonl").exists()
    assert set(COLUMNS) == named_in("The CSV")
