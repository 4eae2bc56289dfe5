"""The reference lists the allocators' options, and the guide's commands work."""

import re
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest

from adalloc.allocators import ALLOCATORS, make_allocator
from tests.support.guides import commands, parse

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/start/allocators.md"
OPTIONS = (ROOT / "docs/reference/allocator-options.md").read_text("utf-8")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_option_is_listed_with_its_default():
    listed = re.findall(r"^\| `([\w-]+)` \| `(\w+)` \| `(.+?)` \|", OPTIONS, re.M)
    rows = re.findall(r"^\| Any \| (.*?) \|", OPTIONS, re.M)
    of_any = re.findall(r"`(\w+)`", " ".join(rows))
    assert listed == [
        (name, option, str(default).lower())
        for name in ALLOCATORS
        if name != "adaptive"
        for option, default in asdict(make_allocator(name)).items()
        if option not in ("seed", *of_any)
    ]


@pytest.mark.long
def test_the_commands_that_choose_an_allocator_work(site, folder):
    *ending, service = (words[1:] for words in commands(PAGE))
    for arguments in ending:
        done = site.run(*arguments)
        assert done.status == 0, done
    assert "published plan 1" in done.out
    parse(service)
    assert service[-2:] == ending[-1][-2:]
