"""Hold the recorder's files against the ledger, with plain DuckDB and no adalloc code."""

import json

import duckdb

_SUMS = """SELECT campaign, sum(spend_micros), sum(impressions), sum(clicks), sum(requests)
FROM read_parquet(?, union_by_name = true, hive_partitioning = false) GROUP BY campaign"""


def audit_facts(folder, status, billing, events):
    """As `audit`, given the number of valid events."""
    files = json.loads((folder / "manifest.json").read_text())["files"]
    ledger = {
        each["id"]: (each["spend_micros"], each["impressions"], billing[each["id"]][2])
        for each in status["campaigns"]
    }
    faults = {}
    for name, tables in (("rows", ("decisions", "charges")), ("roll-ups", ("rollups",))):
        paths = [str(folder / each["name"]) for each in files if each["table"] in tables]
        found = {row[0]: row[1:] for row in duckdb.execute(_SUMS, [paths]).fetchall()}
        differing = [c for c, sums in ledger.items() if found.get(c, (0, 0, 0))[:3] != sums]
        faults[f"campaigns whose {name} in the facts differ from the ledger"] = len(differing)
        recorded = sum(each[3] for each in found.values())
        faults[f"events missing from the facts' {name}, or there twice"] = abs(recorded - events)
    stored = {str(each.relative_to(folder)) for each in folder.glob("*/*/*")}
    faults["files of facts left behind"] = len(stored - {each["name"] for each in files})
    return {"files of facts": len(files)}, faults
