import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from adalloc.compiled import compiled, compiled_in_place

# A command of its own, since the real ones take seconds to compile.
COMMAND = """
from adalloc.cli import main
from adalloc.cli.app import app
from adalloc.compiled import compiled

@compiled
def double(number):
    return 2 * number

@app.command()
def twice(service: bool = False):
    if service:
        from adalloc.monitor.logs import set_up_logs
        from adalloc.settings import Settings

        set_up_logs(Settings())
    print(double(2), double(0.5))

main()
"""


def test_a_called_function_is_translated_once_and_still_serves_python(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    @compiled_in_place
    def checked(values, at):
        if at >= len(values):
            raise IndexError("past the end")
        return values[at]

    @compiled
    def ends(values, last):
        return checked(values, 0) + checked(values, 1) + checked(values, last)

    values = np.array([1, 10, 100])
    assert ends(values, 2) == 111
    with pytest.raises(IndexError, match="past the end"):
        ends(values, 3)
    assert len(checked._translations) == 1
    assert not checked.signatures
    assert checked(values, 1) == 10


def run(folder, cache, stderr, *flags):
    if not (program := folder / "program.py").exists():
        program.write_text(COMMAND)
    done = subprocess.run(
        [sys.executable, program, "twice", *flags],
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)},
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        check=True,
    )
    assert done.stdout == "4 1.0\n"
    return done.stderr


def test_a_terminal_is_told_of_compiling_once_and_not_when_the_cache_serves(tmp_path):
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(terminal, "wb", 0) as stderr:
        for _ in range(2):
            run(tmp_path, "cache", stderr)
        stderr.write(b"end\n")
        first, second = shown.readline(), shown.readline()
    assert first.startswith(b"adalloc: compiling")
    assert second.strip() == b"end"


def test_a_service_logs_that_it_compiles_and_a_piped_command_stays_quiet(tmp_path):
    assert run(tmp_path, "one", subprocess.PIPE) == ""
    assert "compiling" in run(tmp_path, "other", subprocess.PIPE, "--service")


def test_a_loop_is_compiled_again_when_a_constant_from_another_file_changes(tmp_path):
    (program := tmp_path / "program.py").write_text(
        "from adalloc.compiled import compiled\nfrom constants import ANSWER\n"
        "@compiled\ndef answer(): return ANSWER\nprint(answer())"
    )
    for answer in (1, 22):
        (tmp_path / "constants.py").write_text(f"ANSWER = {answer}")
        assert int(subprocess.check_output([sys.executable, program])) == answer


def test_a_cache_follows_the_fields_of_a_tuple_and_outlives_other_edits(tmp_path):
    (program := tmp_path / "program.py").write_text(
        "from adalloc.compiled import compiled\nfrom pairs import Pair\n"
        "@compiled\ndef low(pair: Pair): return pair.low\n"
        "print(low(Pair(low=1, high=2)), sum(low.stats.cache_hits.values()))"
    )
    printed = []
    for body in ("low: int; high: int", "low: int; high: int  # the same", "high: int; low: int"):
        source = f"from typing import NamedTuple\nclass Pair(NamedTuple): {body}"
        (tmp_path / "pairs.py").write_text(source)
        printed.append(subprocess.check_output([sys.executable, program], text=True))
    assert printed == ["1 0\n", "1 1\n", "1 0\n"]
