"""The command line as a whole, and the package as it is installed."""

import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import typer

from adalloc.cli.app import app
from adalloc.local.processes import is_listening
from tests.support.commands import adalloc

ROOT = Path(__file__).parents[2]


def commands(group, path=()):
    yield path
    for name, command in group.commands.items():
        yield from (
            commands(command, (*path, name)) if hasattr(command, "commands") else [(*path, name)]
        )


def imported_by(*code):
    script = "\n".join(["import sys", *code, "print(*sys.modules)"])
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("command", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_every_command_has_help_that_shows_no_python_type(command):
    done = adalloc(*command, "--help")
    assert (done.status, "Usage" in done.out) == (0, True)
    assert not re.findall(r"<[A-Za-z%][^>]*>|list\[", done.out)


def test_help_loads_neither_numba_nor_scipy():
    loaded = imported_by(
        "from adalloc.cli import main",
        "sys.argv = ['adalloc', '--help']",
        "try: main()",
        "except SystemExit: pass",
    )
    assert "typer" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib"}


def test_serving_loads_neither_the_trainer_nor_the_other_problems():
    loaded = imported_by("import adalloc.daemon.service")
    assert not loaded & {"adalloc.online", "adalloc.trainer", "scipy.optimize", "matplotlib"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["feed", "absent.jsonl"], "absent.jsonl"),
        (["campaigns", "load", "absent.csv"], "absent.csv"),
        (["train", "--once", "--sample-size", "many"], "ADALLOC_SAMPLE_SIZE"),
        (["topics", "create", "--kafka-security-protocol", "SASL_SSL"], "SASL_USERNAME"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(site, arguments, cause):
    done = site.run(*arguments)
    (line,) = done.err.splitlines()
    assert (done.status, cause in line) == (1, True)


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    files = (each for each in (ROOT / "adalloc").rglob("*") if each.is_file())
    wanted = {str(each.relative_to(ROOT)) for each in files if "__pycache__" not in each.parts}
    assert wanted <= set(zipfile.ZipFile(wheel).namelist())


def test_compiled_code_is_cached_and_runs_where_no_cache_can_be_written(tmp_path):
    package = shutil.copytree(
        ROOT / "adalloc", tmp_path / "adalloc", ignore=shutil.ignore_patterns("__pycache__")
    )
    script = (
        "from adalloc.model.draws import uniform as f;"
        "assert 0 < f(1, 2, 3) < 1; print(len(f.stats.cache_hits))"
    )
    inherited = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {"XDG_CACHE_HOME": os.devnull, "HOME": os.devnull}

    def hits():
        command = [sys.executable, "-c", script]
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    blocker = package / "model" / "__pycache__"
    blocker.touch()  # which stops root too
    assert hits() == 0
    blocker.unlink()
    assert (hits(), hits()) == (0, 1)


def test_the_demo_runs_anywhere_and_stops_all_that_it_started(tmp_path):
    command = [sys.executable, "-m", "adalloc", "demo", "--seconds", "4", "--events", "3000"]
    environment = os.environ | {
        "TMPDIR": str(tmp_path),
        "ADALLOC_ALLOCATOR": "none of its business",
    }
    with subprocess.Popen(
        [*command, "--campaigns", "15", "--days", "2", "--stay", "--notices"],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as demo:
        try:
            shown = ""
            while "Ctrl-C" not in shown and (line := demo.stdout.readline()):
                shown += line
            port = urlsplit(shown.split("Status page: ")[1].split()[0]).port
            assert is_listening(port)
            children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children")
            started = children.read_text().split() if children.exists() else []
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 130
    for words in ("adaptive, live", "greedy", "offline optimum", "ledger agrees", "of flight"):
        assert words in shown
    assert "facts agree" in shown
    assert int(shown.split("Notices billed ")[1].split()[0]) > 0
    assert not is_listening(port)
    assert not any(Path("/proc", pid).exists() for pid in started)
    assert not list(tmp_path.iterdir())
