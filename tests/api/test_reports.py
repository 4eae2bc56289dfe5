import io

import openpyxl

from adalloc.model.campaign import Campaign
from tests.support.api import ADMIN_KEY
from tests.support.commands import adalloc
from tests.support.facts import add, decision, writing


def test_the_route_answers_as_the_command_does(site, start_api, tmp_path):
    with writing(tmp_path) as facts:
        add(facts, [decision(n, f"={n}", attrs={"size": str(n % 2)}) for n in range(4)])
        facts.manifest.published_to = 1
        facts.commit()
    site.load(Campaign(id="a"))
    api = start_api(site, ready=False, admin_key=ADMIN_KEY, facts=str(tmp_path))

    def get(query, **headers):
        return api.call("GET", f"/v1/reports?{query}", key=ADMIN_KEY, **headers)

    asked = "by=campaign,day&attrs.size=1&from=2026-06-10"
    words = "--by", "campaign,day", "--where", "attrs.size=1", "--from", "2026-06-10"
    assert get(asked).json == adalloc("report", "--facts", tmp_path, *words, "--json").json
    assert [row["campaign"] for row in get(asked).json["rows"]] == ["=1", "=3"]
    as_csv = get(asked, Accept="text/csv")
    assert as_csv.body.splitlines()[1].startswith(b"'=1,2026-06-10,1,")
    assert "the recorder has stopped" in as_csv.headers["X-Adalloc-Warning"]
    assert openpyxl.load_workbook(io.BytesIO(get("format=xlsx").body)).active.max_row == 5
    for wrong in ("by=user", "colour=red", "format=pdf", "to=soon", "timezone=%00", "attrs.x=1"):
        assert get(wrong).status == 400, wrong
    assert len(get("from=0001-01-01&to=9999-12-31&timezone=Asia/Tokyo").json["rows"]) == 4
    (tmp_path / "manifest.json").write_text("{")
    assert get("").error == (503, "the facts cannot be read: the log says why")
