"""Forms, uploads, credits and undo, as their users go through them."""

from datetime import date, datetime
from pathlib import Path

from adalloc.formats.files.campaigns import read_campaigns
from adalloc.ledger.redis.campaigns import read_document
from adalloc.model.campaign import Targeting

EXAMPLES = Path(__file__).parents[2] / "examples"
NEW, EDIT = "/campaign/new", "/campaign/edit"


def stored(site, name="own"):
    return read_document(site.store).by_id.get(name)


def test_errors_stand_beside_their_fields_and_what_was_typed_stays(console, site):
    form = console.person().get(NEW)
    refused = form.submit(NEW, id="own", daily_budget="lots", cpm="-1", timezone="Mars")
    assert refused.status == 400 and refused.form(NEW)[1]["daily_budget"] == "lots"
    assert "'lots'" in refused.about("daily_budget") and "negative" in refused.about("cpm")
    assert "time zone" in refused.about("timezone")
    flight = {"start": "2026-05-02", "end": "2026-05-01", "timezone": "Europe/Berlin"}
    refused = refused.submit(NEW, daily_budget="1,250.50", cpm="4", **flight)
    assert "is not after start" in refused.about("end")
    refused = refused.submit(NEW, end="2026-05-09", end_time="18:30")
    assert "There is a campaign 'own' already" in refused.about("id")
    typed = {"keywords": "boots\nrain coats", "targeting": "country=DE", "creative": '{"a": 1}'}
    assert "Booked." in refused.submit(NEW, id="new", **typed).text
    new = stored(site, "new")
    assert (new.daily_budget_micros, new.creative) == (1_250_500_000, {"a": 1})
    assert (new.start, new.end) == (date(2026, 5, 2), datetime.fromisoformat("2026-05-09T18:30"))
    assert new.targeting == Targeting(
        include={"country": ["DE"], "keyword": ["boots", "rain coats"]}
    )
    edit = refused.person.get(f"{EDIT}?id=new")
    assert "Saved." in edit.submit(EDIT, keywords="boots\nrain\ncoats").text


def test_an_edit_or_a_duplicate_keeps_every_field_that_was_not_touched(start_console, site):
    site.load(*read_campaigns(EXAMPLES / "campaigns.csv"))
    admin = start_console().person()
    for was in read_document(site.store).campaigns:
        form = admin.get(f"{EDIT}?id={was.id}")
        assert "Saved." in form.submit(EDIT, name="Renamed").text
        assert vars(stored(site, was.id)) == vars(was) | {"name": "Renamed"}
    admin.get("/campaign?id=shoes-video").follow("Duplicate").submit(NEW)
    copy, original = stored(site, "shoes-video-copy"), stored(site, "shoes-video")
    assert vars(copy) == vars(original) | {"id": copy.id}


def test_two_editors_do_not_overwrite_each_other(console, site):
    ana, bo = (console.person(name=each).get(f"{EDIT}?id=own") for each in ("ana", "bo"))
    ana.submit(EDIT, cpm="3", daily_budget="10")
    overtaken = bo.submit(EDIT, name="Boots", daily_budget="20")
    assert (overtaken.status, stored(site).name) == (409, None)
    assert "CPM is now 3.00. Daily budget is now 10.00, and you have changed it" in overtaken.text
    overtaken.submit(EDIT)
    own = stored(site)
    assert (own.name, own.cpm_micros, own.daily_budget_micros) == ("Boots", 3_000_000, 20_000_000)


def test_an_upload_is_previewed_and_loads_only_what_was_shown(console, site):
    admin = console.person()
    assert "row 2, column B (cpm)" in admin.upload("c.csv", "id,cpm\na,cheap\n").text
    preview = admin.upload("c.csv", "id,advertiser,cpm,notes\nown,acme,5,\nnew,,1,\n", "replace")
    assert "1 added, 1 changed, 1 removed" in preview.text and "CPM: 2.00 → 5.00" in preview.text
    assert "Ignoring column D (notes)" in preview.text and stored(site, "new") is None
    admin.get(f"{EDIT}?id=own").submit(EDIT, cpm="4")
    again = preview.submit("/upload")
    assert (again.status, stored(site, "new")) == (409, None) and "4.00 → 5.00" in again.text
    again.submit("/upload")
    assert list(read_document(site.store).by_id) == ["own", "new"]


def test_pause_shows_in_the_history_and_an_undo_says_what_else_it_takes_back(console, site):
    admin = console.person(name="ana")
    assert "Resume" in admin.get("/campaign?id=own").submit("/campaign/pause").text
    history = admin.get("/history")
    assert "by ana Status: Active → Paused" in history.text
    asked = history.follow("Undo")
    admin.get(f"{EDIT}?id=own").submit(EDIT, cpm="4")
    again = asked.submit("/history/undo")
    assert again.status == 409 and "Status: Paused → Active CPM: 4.00 → 2.00" in again.text
    assert "Undone." in again.submit("/history/undo").text
    assert (stored(site).status, stored(site).cpm_micros) == ("active", 2_000_000)


def test_an_advertiser_is_made_prepaid_and_a_payment_counts_once(console, site):
    admin, edit, credit = console.person(), "/advertiser/edit", "/advertiser/credit"
    form = admin.get(f"{edit}?id=acme")
    assert "negative" in form.submit(edit, daily_budget="-3").about("daily_budget")
    page = form.submit(edit, daily_budget="30", prepaid="true")
    assert stored(site).advertiser_daily_budget_micros == 30_000_000
    assert form.submit(edit, name="Late").status == 409
    assert "acme has nothing left" in admin.get("/").text
    assert "payment's id" in page.submit(credit, amount="50").about("reference")
    assert "Balance 50.00" in page.submit(credit, amount="50", reference="r1").text
    assert "counted before" in page.submit(credit, amount="50", reference="r1").text
    assert "Balance 45.00" in page.submit(credit, kind="refund", amount="5", reference="r2").text
    assert admin.get(edit).submit(edit, id="a/b c").path == "/advertiser?id=a%2Fb+c&done=saved"


def test_a_contract_is_forecast_first_and_one_that_it_displaces_is_mended(start_console, site):
    site.load(*read_campaigns(EXAMPLES / "flights/campaigns.csv"))
    admin, terms = start_console().person(), {"cpm": "15", "targeting": "section=news"}
    terms |= {"start": "2026-03-09", "end": "2026-03-15", "priority": "2", "id": "launch"}
    form = admin.get(NEW)
    assert "No traffic has been seen yet" in form.submit(NEW, total_impressions="9", **terms).text
    assert site.run("train", "--once", "--history", EXAMPLES / "flights/history.csv").status == 0

    asked = form.submit(NEW, total_impressions="90000", **terms)
    assert "It would fall short: too little traffic" in asked.text
    asked = asked.submit(NEW, total_impressions="1200")  # other terms are forecast again
    assert "It would get 1,200 of 1,200 impressions" in asked.text and not stored(site, "launch")
    assert "bank" in asked.text.split("It would displace")[1]
    assert "Booked." in asked.submit(NEW).text

    site.run("train", "--once")
    page = admin.get("/").follow("bank")
    assert "other campaigns win" in page.text and "launch" in page.text and "likely" in page.text
    mended = page.follow("Raise its priority to 3").submit(EDIT)
    assert "It would get 650 of 650 impressions" in mended.text

    admin.get(f"{EDIT}?id=bank").submit(EDIT, advertiser="acme").submit(EDIT)
    site.run("train", "--once")
    kim = start_console().person("advertiser", "acme")
    for own in (kim.get("/").text, kim.get("/campaign?id=bank").text):
        assert "other campaigns win" in own and "launch" not in own and "priority to" not in own
