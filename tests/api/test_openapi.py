"""The OpenAPI document says what the routes do."""

import subprocess
import sys
from unittest import mock

from adalloc.api import openapi
from adalloc.api.app import routes
from adalloc.model.campaign import Campaign
from adalloc.settings import load_settings
from tests.support.api import ADMIN_KEY, KEY
from tests.support.site import scrape

# Loosely typed fields are accepted on purpose, and a schema cannot say all that makes one valid.
UNCHECKED = "negative_data_rejection,positive_data_acceptance"


def test_it_describes_every_route():
    served = routes(load_settings(admin_key=ADMIN_KEY), *[mock.MagicMock()] * 3)
    paths = openapi.document()["paths"]
    shared = {(path, "PARAMETERS") for path in paths}
    assert {(path, method.upper()) for path in paths for method in paths[path]} - shared == {
        (each.path_format, method) for each in served for method in each.methods - {"HEAD"}
    }


def test_each_operation_has_an_id_of_its_own():
    paths = openapi.document()["paths"].values()
    names = [
        each[method]["operationId"] for each in paths for method in each.keys() - {"parameters"}
    ]
    assert len(set(names)) == len(names) and all(map(str.isidentifier, names))


def test_schemathesis_finds_no_fault(site, start_api, tmp_path):
    site.load(Campaign(id="shoes", cpm_micros=1_000_000))
    api = start_api(site, admin_key=ADMIN_KEY)
    keys = {"ADALLOC_API_KEY": KEY, "ADALLOC_ADMIN_KEY": ADMIN_KEY}
    auth = (f'[auth.openapi.{name}]\nbearer = "{key}"\n' for name, key in keys.items())
    (tmp_path / "schemathesis.toml").write_text("".join(auth))
    options = "--seed 1 --max-examples 15 --phases examples,fuzzing --generation-database none"
    command = ["run", f"{api.url}/openapi.json", "--exclude-checks", UNCHECKED, *options.split()]
    done = subprocess.run(
        [sys.executable, "-m", "schemathesis.cli", *command],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    counts = scrape(api)
    assert counts["adalloc_events_total"] + counts["adalloc_duplicates_total"] >= 5
