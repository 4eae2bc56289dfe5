"""What the README shows works, and every link in the docs leads somewhere."""

import json
import re
from collections import defaultdict
from pathlib import Path

import pytest

from adalloc.replay import InputError, read_log
from tests.support.guides import blocks, commands
from tests.support.site import eventually

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"


@pytest.fixture
def beside_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def test_its_commands_work_in_their_order(site, beside_examples):
    (site.folder / "examples").symlink_to(ROOT / "examples")
    services, said = run_commands(site, README)
    assert "weighted-balance" in said["replay"][0]
    assert "<svg" in Path("report.html").read_text("utf-8")
    events = len((ROOT / "examples/events.jsonl").read_text().splitlines())
    assert len(site.decisions(events)) == events
    eventually(lambda: all(each.is_ready() for each in services))
    assert [each.stop() for each in services] == [0, 0]


def test_the_tutorial_works_and_says_what_happens(site, beside_examples):
    page = ROOT / "docs/start/tutorial.md"
    for name, text in zip(("campaigns.csv", "log.csv"), blocks(page, "csv"), strict=True):
        Path(name).write_text(text)
    _, said = run_commands(site, page)
    small, generated = said["replay"]
    assert re.search(r"earns (\S+%)", page.read_text())[1] in small
    adaptive, greedy = map(float, re.findall(r"([\d.]+)% +[\d.]+%", generated))
    assert adaptive > greedy
    assert len(site.decisions(5)) == 5


def run_commands(site, page):
    """The services that it starts, and what each other command said."""
    services, said = [], defaultdict(list)
    for program, *arguments in commands(page):
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif arguments[-1] == "&":
            services.append(site.start(*arguments[:-1]))
        elif program != "pip":
            done = site.run(*arguments)
            assert done.status == 0, done.err
            said[arguments[0]].append(done.out)
    return services, said


def test_its_python_runs(beside_examples, capsys):
    (code,) = blocks(README, "python")
    exec(code, {})
    assert re.fullmatch(r"weighted-balance \d+ \S+%\ngreedy \d+ \S+%\n", capsys.readouterr().out)


def test_a_log_read_from_python_does_not_hide_a_bad_line(tmp_path):
    event = json.loads(blocks(README, "json")[0].splitlines()[0])
    (log := tmp_path / "log.jsonl").write_text(json.dumps(event) + "\n{oops\n")
    with pytest.raises(InputError, match=r"log\.jsonl:2: "):
        list(read_log(log))


@pytest.mark.parametrize("page", [README, *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda p: p.name)
def test_links_lead_to_files_and_headings(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.M)
    assert text.startswith("# ")
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{name}#{anchor}"
