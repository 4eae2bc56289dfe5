"""The parts of the image that run without Docker."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from adalloc.local.processes import LOOPBACK, free_port
from adalloc.monitor.http import Reply, listening
from tests.support.guides import parse

ROOT = Path(__file__).parents[2]
IMAGE = ROOT / "deploy/image"
DOCKERFILE = (IMAGE / "Dockerfile").read_text()

# It stands in for the command, whose loops take a minute to compile.
PROGRAM = """
import sys
from adalloc.compiled import compiled

@compiled
def double(number):
    return 2 * number

print(double(int(sys.argv[1])), "loaded" if double.stats.cache_hits else "compiled")
"""


def test_all_that_is_copied_exists_and_is_in_the_context():
    kept = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M)).split()
    assert "adalloc" in copied
    for path in copied:
        assert (ROOT / path).exists()
        assert any(Path(path).is_relative_to(each) for each in kept), path
        assert not path.endswith(".sh") or os.access(ROOT / path, os.X_OK)


def test_the_build_runs_commands_that_exist():
    script = (IMAGE / "warm-cache.sh").read_text().replace("\\\n", "")
    lines = re.findall(r"^adalloc (.*)", script, re.M)
    assert lines
    for arguments in [*map(str.split, lines), json.loads(DOCKERFILE.rpartition("\nCMD ")[2])]:
        parse(arguments)


def test_the_tag_is_the_packages_version():
    names = (
        "deploy/compose.yaml",
        "deploy/kubernetes/kustomization.yaml",
        "docs/operating/deploy.md",
    )
    text = "".join((ROOT / name).read_text() for name in names) + DOCKERFILE
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert set(re.findall(r"(?:adalloc:|newTag: )(\d[\d.]+)", text)) == {version}


def test_the_entry_point_hands_numba_a_copy_of_the_read_only_cache(tmp_path):
    def run(*command, cache):
        environment = os.environ | {
            "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
            "NUMBA_CACHE_DIR": str(cache),
        }
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    program, warm, copy = tmp_path / "adalloc", tmp_path / "numba", tmp_path / "tmp/numba"
    program.write_text(f"#!{sys.executable}{PROGRAM}")
    program.chmod(0o755)
    assert run(program, "2", cache=warm).stdout == "4 compiled\n"
    for path in warm.rglob("*"):
        path.chmod(0o555)

    entry_point = shutil.copy(IMAGE / "entrypoint.sh", tmp_path)
    assert run(entry_point, "3", cache=copy).stdout == "6 loaded\n"
    assert all(path.stat().st_mode & 0o200 for path in copy.rglob("*"))

    cramped = run(entry_point, "4", cache=program / "not-a-folder")
    assert cramped.stdout == "8 compiled\n"
    assert "mount a tmpfs" in cramped.stderr


@pytest.mark.parametrize(("status", "exit_status"), [(200, 0), (503, 1)])
def test_the_health_check_follows_healthz(status, exit_status):
    _, flag, code = json.loads(re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1])
    address = f"{LOOPBACK}:{free_port()}"
    check = [sys.executable, flag, code.replace("127.0.0.1:9464", address)]
    assert address in check[-1]
    with listening(address, 0, {"/healthz": lambda: Reply(b"", status=status)}):
        assert subprocess.run(check).returncode == exit_status


def test_the_image_has_every_extra_that_a_deployment_can_use():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    installed = re.search(r'pip install .* "\.\[(.*)\]"', DOCKERFILE)[1].split(",")
    assert set(installed) == set(project["optional-dependencies"]) - {"dev", "local"}
