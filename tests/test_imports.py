"""Imports point down the table of packages in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def rows():
    """By package or module: its row, counted from the top."""
    table = (ROOT / "docs/architecture.md").read_text().partition("## Packages")[2]
    cells = re.findall(r"^\| (`.*?) \|", table.partition("\n## ")[0], re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def imports():
    for file in (ROOT / "adalloc").rglob("*.py"):
        package = file.relative_to(ROOT / "adalloc").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((package, f"{node.module}.{each.name}") for each in node.names)
            elif isinstance(node, ast.Import):
                yield from ((package, each.name) for each in node.names)


def test_imports_point_down_the_table():
    row = rows() | {"__init__": -1, "__main__": -1, "__version__": 99}
    ours = {(by, name.split(".")[1]) for by, name in imports() if name.startswith("adalloc.")}
    assert len(ours) > 50
    assert {(by, of) for by, of in ours if by != of and row[of] <= row[by]} == set()


def test_the_engine_knows_no_transport():
    inner = {name for name, row in rows().items() if row >= rows()["engine"]}
    inner -= {"formats", "online", "settings"}
    used = {name.split(".")[0] for by, name in imports() if by in inner}
    assert "numpy" in used
    assert not used & {"redis", "kafka", "confluent_kafka", "http", "socket", "csv", "pyarrow"}
