"""The commands of the guides to delivery and editing print what the pages show."""

import re
import shlex
import shutil
from pathlib import Path

from adalloc.formats.files.campaigns import read_campaigns, read_uploaded
from tests.support.guides import blocks

ROOT = Path(__file__).parents[2]
MANUAL = "".join(
    (ROOT / f"docs/booking/{n}.md").read_text("utf-8") for n in ("delivery", "editing")
)


def lines(text):
    return [line.rstrip() for line in text.splitlines()]


def test_the_guides_campaign_files_load_without_a_warning():
    for text in blocks(ROOT / "docs/booking/campaigns.md", "csv"):
        campaigns, warnings = read_uploaded(text.encode(), "campaigns.csv")
        assert (len(campaigns), warnings) == (text.count("\n") - 1, [])


def test_each_command_prints_what_the_page_shows(site, monkeypatch):
    shutil.copytree(ROOT / "examples", site.folder / "examples")
    monkeypatch.chdir(site.folder)
    shown = re.findall(r"^\$ adalloc (.*)\n((?:(?!\$ |```).*\n)*)", MANUAL, re.MULTILINE)
    assert len(shown) == MANUAL.count("$ adalloc") > 0
    for command, output in shown:
        done = site.run(*shlex.split(command))
        assert (done.status, done.err, lines(done.out)) == (0, "", lines(output)), command
    paused = [each.id for each in read_campaigns(Path("current.csv")) if each.status == "paused"]
    assert paused == ["shoes"]
