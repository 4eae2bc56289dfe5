"""DuckDB, in this process. It never downloads or loads an extension."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa

Connection = duckdb.DuckDBPyConnection

# A folder's name, such as date=2026-06-01, is no column. Attributes' columns come and go.
FILES = "read_parquet($files, union_by_name = true, hive_partitioning = false)"


def connect(memory_mb: int, threads: int) -> Connection:
    """A query that needs more memory fails, and writes nothing to disk."""
    return duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "memory_limit": f"{memory_mb}MB",
            "temp_directory": "",
            "threads": threads,
        }
    )


@contextmanager
def registered(connection: Connection, name: str, rows: pa.Table) -> Iterator[None]:
    """Within the block, queries can read the rows as a table of this name."""
    connection.register(name, rows)
    try:
        yield
    finally:
        connection.unregister(name)


def table_of(connection: Connection, query: str, given: Mapping[str, object]) -> pa.Table:
    return connection.sql(query, params=given).to_arrow_table()


def column(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def exactly(paths: Iterable[Path]) -> list[str]:
    """Escape the characters of these paths that `FILES` would take for wildcards."""
    return [re.sub(r"[*?\[]", r"[\g<0>]", str(each)) for each in paths]
