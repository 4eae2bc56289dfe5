"""The first pages work as shown, the reference is current, and every link leads somewhere."""

import json
import re
import runpy
from collections import defaultdict
from pathlib import Path

import pytest

from adalloc.replay import InputError, read_log
from tests.support.guides import VARIABLES, blocks, commands, parse
from tests.support.site import eventually

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted(ROOT.glob("docs/**/*.md"))
TABLES = runpy.run_path(ROOT / "docs/tables.py")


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


def test_the_daemons_guide_works_and_mentions_nothing_optional(site, beside_examples):
    page = ROOT / "docs/start/daemon.md"
    event, decision = blocks(page, "json")
    Path("campaigns.csv").write_text(*blocks(page, "csv"))
    Path("events.jsonl").write_text(event)
    run_commands(site, page)
    assert json.loads(decision).items() <= site.decisions(1)["e1"].items()
    optional = r"\bapi\b|console|notice|auction|openrtb|report|replay|schema|product\b"
    assert not re.findall(optional, page.read_text(), re.IGNORECASE)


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


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda p: p.name)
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


def test_the_index_lists_every_page():
    linked = re.findall(r"\]\(([^)#]+)", (ROOT / "docs/README.md").read_text("utf-8"))
    assert {ROOT / "docs" / name for name in [*linked, "README.md"]} == set(PAGES)


def test_every_page_that_code_or_a_service_file_names_exists():
    files = [*ROOT.glob("adalloc/**/*.py"), *ROOT.glob("deploy/**/*.*")]
    named = {name for each in files for name in re.findall(r"docs/[\w/-]+\.md", each.read_text())}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_settings_files_and_commands_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    assert set(re.findall(r"ADALLOC_[A-Z0-9_]+", text)) <= VARIABLES
    for path in re.findall(r"(?<![\w/])(?:deploy|examples|benchmarks)/[\w./@*-]*\w", text):
        assert path == "deploy/adalloc-trainer" or any(ROOT.glob(path)), path  # kubectl's name
    for inline in re.findall(r"`adalloc ([a-z][^`]*)`", text):
        parse(inline.split(), is_whole=False)


def test_the_references_tables_are_current_and_explain_every_row():
    marked = []
    for page in TABLES["PAGES"]:
        text = page.read_text("utf-8")
        assert text == TABLES["current"](page), "run: python docs/tables.py"
        for _, name, table in TABLES["MARKED_TABLE"].findall(text):
            marked.append(name)
            assert [row[0] for row in TABLES["rows_of"](table) if not row[1]] == [], page.name
    assert sorted(marked) == sorted(TABLES["TABLES"])
