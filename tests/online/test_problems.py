import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from adalloc.online.problems import PROBLEMS, read

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_changing_later_arrivals_changes_no_earlier_decision(name, sampled):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    instance = read(ROOT / f"examples/solve/{name}.jsonl", problem.setup, problem.arrival)
    drawn = [instance.arrivals[n] for n in rng.integers(len(instance.arrivals), size=90)]
    sample = instance.sample[::5] if sampled else []

    def decide(arrivals):
        return problem.compare(instance.setup, sample, arrivals, np.random.default_rng(1)).decisions

    one, other = decide(drawn[:60]), decide(drawn[:30] + drawn[60:])
    assert one[:30] == other[:30]
    assert any(decision != one[0] for decision in one[:30])


def test_only_the_solve_command_imports_the_subpackage():
    users = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "adalloc").rglob("*.py")
        if "adalloc.online" in path.read_text(encoding="utf-8") and path.parent.name != "online"
    }
    assert users == {"adalloc/cli/solve.py"}


def test_registering_the_command_loads_none_of_the_subpackage():
    code = "import sys, adalloc.cli.solve; sys.exit('adalloc.online' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
