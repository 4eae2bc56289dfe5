"""The OpenAPI document. Its schemas are made from the model, so they cannot fall behind it."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, get_args

import msgspec

from adalloc.api.bid_response import BidResponse
from adalloc.api.delivery import Delivered
from adalloc.api.history import MOST_LISTED
from adalloc.api.reports import MEDIA_TYPES
from adalloc.formats.codecs.openrtb import MAX_IMPS
from adalloc.formats.codecs.topsort import Auctions, ShopEvents
from adalloc.formats.files.columns import ADVERTISER_FIELDS, FIELDS
from adalloc.ledger.redis.credits import PrepaidBalance
from adalloc.model.campaign import Status
from adalloc.model.decision import Decision
from adalloc.model.event import Event
from adalloc.model.notice import NoticeType, Purchase

Json = dict[str, Any]
Answers = dict[int, str | Json]  # by status: the name of a schema, or a whole response

_TEXT, _WHOLE = {"type": "string"}, {"type": "integer", "minimum": 0}
_ERRORS = {
    400: "The request is not valid. The error names the field and the cause.",
    401: "The key is missing or wrong.",
    413: "The body is over the limit, before or after gunzip.",
    415: "The body is in another encoding than gzip.",
    403: "The token is forged or damaged, or the key's role does not allow it.",
    404: "There is no such thing.",
    409: "It conflicts with what is stored.",
    410: "The token is too old.",
    412: "The record is not as If-Match, If-None-Match or `version` requires.",
    428: "No version was given.",
    503: "Try again later, with the same id.",
}
_WITH_BODY = (400, 401, 413, 415, 503)
_DONE: Answers = {204: {"description": "It is counted, or was before."}}
_UNCHANGED: Answers = {304: {"description": "Its ETag is one of those in If-None-Match."}}


def document() -> Json:
    keys = {f"ADALLOC_{n}_KEY": {"type": "http", "scheme": "bearer"} for n in ("API", "ADMIN")}
    keys["key"] = {"type": "apiKey", "in": "query", "name": "key"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "adalloc", "version": version("adalloc")},
        "paths": _paths(),
        "components": {"schemas": _schemas(), "securitySchemes": keys},
    }


def _paths() -> Json:
    probe = {"description": "Yes or no.", "content": {"text/plain": {"schema": _TEXT}}}
    verdicts: Answers = {200: probe, 503: probe}
    bids: Answers = {200: "BidResponse", 204: {"description": "No bid."}}
    decide = _operation("decide", "Decide an event", {200: "Decisions"}, _WITH_BODY, "API", "Event")
    bid = _operation("bid", "Bid on an OpenRTB 2.6 request", bids, _WITH_BODY, "API", "BidRequest")
    bid["security"].append({"key": []})
    describe = _operation("describe", "This document", {200: _json("It.", {})} | _UNCHANGED)
    return {
        "/v1/decisions": {"post": decide},
        "/openrtb2/bid": {"post": bid},
        "/v1/notices/{type}/{token}": _notice(
            "Notice", "Report what became of an ad", type={"enum": list(get_args(NoticeType))}
        ),
        "/v1/notices/billed/{seal}/cpm={price}/{token}": _notice(
            "BillingNotice",
            "Report an impression at an exchange's price: a bid's burl",
            seal=_TEXT,
            price=_TEXT,
        ),
        "/v1/purchases": {
            "post": _operation("buy", "Report a purchase", _DONE, _WITH_BODY, "API", "Purchase")
        },
        **_shop_paths(),
        **_admin_paths(),
        "/readyz": {"get": _operation("isReady", "Whether it can decide", verdicts)},
        "/healthz": {"get": _operation("isAlive", "Whether it is alive", verdicts)},
        "/openapi.json": {"get": describe},
    }


def _shop_paths() -> Json:
    error = _object({"errCode": _TEXT, "message": _TEXT})
    errors: Answers = {status: _json(_ERRORS[status], error) for status in (*_WITH_BODY, 404)}
    results: Answers = {
        201: _json("For each auction.", _object({"results": _list({"type": "object"})}))
    }
    return {
        "/v2/auctions": {
            "post": _operation(
                "auction", "Fill a shop's slots", results | errors, (), "API", "Auctions"
            )
        },
        "/v2/auctions/{kind}": {
            "post": _operation("otherAuction", "Refuse other kinds of auction", errors, (), "API"),
            "parameters": _in_path(kind=_TEXT),
        },
        "/v2/events": {
            "post": _operation(
                "shopEvents", "Report a shop's events", _DONE | errors, (), "API", "ShopEvents"
            )
        },
    }


def _product_paths() -> Json:
    product = _object({"id": _TEXT, "status": {"enum": list(get_args(Status))}})
    paused = _json("Those that are paused.", _object({"products": _list(product)}))
    return {"/v1/products": {"get": _reading("listProducts", "List paused products", paused)}} | {
        f"/v1/products/{{id}}/{verb}": _one("milk")
        | {
            "post": _operation(
                f"{verb}Product",
                f"{verb.title()} it in every campaign",
                {200: _json("It.", product)},
                (*_WITH_BODY, 404),
                "ADMIN",
            )
        }
        for verb in ("pause", "resume")
    }


def _admin_paths() -> Json:
    day = {"type": "string", "format": "date"}
    query = {"from": day, "to": day, "campaign": _list(_TEXT), "format": {"enum": ["json", "csv"]}}
    delivery = _json("By date.", _object({"delivery": _list(_named("Delivered"))}))
    delivery["content"]["text/csv"] = {}
    limit = {"type": "integer", "minimum": 1, "maximum": MOST_LISTED}
    changes = {"limit": limit, "before": _WHOLE, "campaign": _TEXT, "advertiser": _TEXT}
    campaign, advertiser = _one("shoes"), _one("acme")
    paused, resumed = (
        _editing(f"{verb}Campaign", f"{verb.title()} it", {200: "Campaign"})
        for verb in ("pause", "resume")
    )
    paid: Answers = {
        201: "PrepaidBalance",
        200: _json("It was counted before.", _named("PrepaidBalance")),
    }
    errors = *_WITH_BODY, 404, 409
    credit = _operation("credit", "Add a payment to its balance", paid, errors, "ADMIN", "Payment")
    refund = _operation("refund", "Take one off its balance", paid, errors, "ADMIN", "Payment")
    balance = _reading("readBalance", "What is left of its credits", "PrepaidBalance", 404)
    undo = _operation("undo", "Put its record back as it was", {200: "Change"}, errors, "ADMIN")
    return {
        **_record_paths("Campaign", campaign),
        "/v1/campaigns/{id}/pause": campaign | {"post": paused},
        "/v1/campaigns/{id}/resume": campaign | {"post": resumed},
        **_record_paths("Advertiser", advertiser),
        "/v1/advertisers/{id}/credits": advertiser | {"post": credit},
        "/v1/advertisers/{id}/refunds": advertiser | {"post": refund},
        "/v1/advertisers/{id}/balance": advertiser | {"get": balance},
        **_product_paths(),
        "/v1/history": {
            "get": _reading("listChanges", "The changes, newest first", "Changes"),
            "parameters": _in_query(changes),
        },
        "/v1/history/{id}/undo": {"post": undo, "parameters": _in_path(id=_WHOLE)},
        "/v1/delivery": {
            "get": _reading("readDelivery", "Delivery by campaign and day", delivery, 404),
            "parameters": _in_query(query),
        },
        "/v1/reports": _reports(day),
    }


def _reports(day: Json) -> Json:
    row = {"type": "object", "additionalProperties": {"type": ["string", "number", "null"]}}
    fields = {"rows": _list(row), "timezone": _TEXT, "warnings": _list(_TEXT)}
    report = _json("Each row has the dimensions as named, and then the figures.", _object(fields))
    report["content"] = {each: {} for each in MEDIA_TYPES.values()} | report["content"]
    query = {"by": _TEXT, "from": day, "to": day, "timezone": _TEXT}
    query |= dict.fromkeys(("advertiser", "campaign", "ad", "product", "reason"), _list(_TEXT))
    summary = "Sums of the facts. Any dimension, as attrs.placement, is a filter too"
    return {
        "get": _reading("readReport", summary, report, 404),
        "parameters": _in_query(query | {"format": {"enum": list(MEDIA_TYPES)}}),
    }


def _record_paths(kind: str, one: Json) -> Json:
    edited: Answers = {200: kind}
    created: Answers = {201: kind}
    removed: Answers = {204: {"description": "It is removed, and its spend is kept."}}
    create = _operation(f"create{kind}", "Create one", created, (*_WITH_BODY, 409), "ADMIN", kind)
    return {
        f"/v1/{kind.lower()}s": {
            "get": _reading(f"list{kind}s", f"List the {kind.lower()}s", f"{kind}s"),
            "post": create,
        },
        f"/v1/{kind.lower()}s/{{id}}": {
            "get": _reading(f"read{kind}", "Read it", kind, 404),
            "put": _editing(f"replace{kind}", "Replace it", edited | created, 428, body=kind),
            "patch": _editing(f"change{kind}", "Change some fields", edited, 428, body=kind),
            "delete": _editing(f"remove{kind}", "Remove it", removed, 428, 409),
            **one,
        },
    }


def _one(example: str) -> Json:
    return {"parameters": _in_path(id={"type": "string", "examples": [example]})}


def _reading(name: str, summary: str, answer: str | Json, *errors: int) -> Json:
    answers = {200: answer} | _UNCHANGED
    operation = _operation(name, summary, answers, (*_WITH_BODY, *errors), "ADMIN")
    return operation | {"parameters": _in_headers("If-None-Match")}


def _editing(name: str, summary: str, answers: Answers, *errors: int, body: Any = None) -> Json:
    operation = _operation(name, summary, answers, (*_WITH_BODY, 404, 412, *errors), "ADMIN", body)
    return operation | {"parameters": _in_headers("If-Match", "If-None-Match")}


def _bid_request_schema() -> Json:
    imp, number = _object({"id": _TEXT}), {"type": "number", "minimum": 0}
    imp["properties"] |= {"bidfloor": number, "banner": {"type": "object"}}
    request = _object({"id": _TEXT, "imp": _list(imp) | {"minItems": 1, "maxItems": MAX_IMPS}})
    request["properties"] |= {"tmax": number, "test": {"enum": [0, 1]}}
    example = {"id": "r1", "imp": [{"id": "1", "banner": {"w": 300, "h": 250}}]}
    return request | {"description": "It may have any field of OpenRTB's.", "examples": [example]}


def _campaign_schema() -> Json:
    """Each field takes the many spellings that a file does, so only their names are given."""
    return {
        "type": "object",
        "description": "As in a JSON campaign file: amounts are in currency units. Null is blank.",
        "properties": {name: {} for name in FIELDS} | {"version": _TEXT, "warnings": _list(_TEXT)},
        "examples": [{"id": "boots", "cpm": 2.5, "daily_budget": 100}],
    }


def _advertiser_schema() -> Json:
    return {
        "type": "object",
        "description": "A campaign's `advertiser_` fields, without that in front.",
        "properties": {name: {} for name in ADVERTISER_FIELDS} | {"version": _TEXT},
        "examples": [{"id": "acme", "daily_budget": 500, "prepaid": True}],
    }


def _change_schema() -> Json:
    record = {"type": ["object", "null"], "description": "As its own route gives it."}
    fields = {"id": _WHOLE, "ts": _WHOLE, "by": _TEXT, "record": _TEXT}
    kind, undoes = (
        {"enum": ["campaign", "advertiser", "product", "credit"]},
        {"type": ["integer", "null"]},
    )
    return _object(fields | {"kind": kind, "undoes": undoes, "before": record, "after": record})


def _notice(name: str, summary: str, **parameters: Json) -> Json:
    answers: Answers = {
        200: {"description": "A pixel, for an impression's GET.", "content": {"image/gif": {}}},
        204: {"description": "It is counted, or was before."},
        302: {"description": "A click leads to the campaign's landing_url."},
    }
    return {
        method: _operation(method + name, summary, answers, (403, 404, 410, 503))
        for method in ("get", "post")
    } | {"parameters": _in_path(**parameters, token=_TEXT)}


def _in_headers(*names: str) -> list[Json]:
    return [{"name": name, "in": "header", "schema": _TEXT} for name in names]


def _in_query(schemas: Mapping[str, object]) -> list[Json]:
    return [{"name": name, "in": "query", "schema": each} for name, each in schemas.items()]


def _in_path(**schemas: Json) -> list[Json]:
    return [{"name": n, "in": "path", "required": True, "schema": s} for n, s in schemas.items()]


def _schemas() -> Json:
    _, made = msgspec.json.schema_components(
        [Event, Decision, Delivered, BidResponse, PrepaidBalance, Purchase, Auctions, ShopEvents],
        ref_template="#/components/schemas/{name}",
    )
    event = made["Event"] | {"required": [], "examples": [{"attrs": {"country": "DE"}}]}
    event["description"] = "Without an id it is given one. Its time is the server's."
    for name in ("ts", "outcome"):
        event["properties"].pop(name, None)
    made["Decision"]["description"] = "As on the decisions topic, with its ad if it has one."
    url = {"type": ["string", "null"]}
    made["Decision"]["properties"] |= {"creative": {}, "impression_url": url, "click_url": url}
    return made | {
        "Event": event,
        "Decisions": _object({"decisions": _list(_named("Decision"))}),
        "BidRequest": _bid_request_schema(),
        "Campaign": _campaign_schema(),
        "Campaigns": _object({"campaigns": _list(_named("Campaign"))}),
        "Advertiser": _advertiser_schema(),
        "Advertisers": _object({"advertisers": _list(_named("Advertiser"))}),
        "Payment": _object({"amount": {"type": "number"}, "reference": _TEXT}),
        "Change": _change_schema(),
        "Changes": _object({"changes": _list(_named("Change"))}),
        "Error": _object({"error": _TEXT}),
    }


def _operation(
    name: str,
    summary: str,
    answers: Answers,
    errors: tuple[int, ...] = (),
    key: str | None = None,
    body: str | None = None,
) -> Json:
    errors += (403,) * (key == "ADMIN")
    responses = {
        status: _json(each, _named(each)) if isinstance(each, str) else each
        for status, each in answers.items()
    } | {status: _json(_ERRORS[status], _named("Error")) for status in errors}
    operation: Json = {"operationId": name, "summary": summary, "responses": responses}
    operation["security"] = [{f"ADALLOC_{key}_KEY": []}] if key else []
    if body:
        operation["requestBody"] = _json("It may be in gzip.", _named(body)) | {"required": True}
    return operation


def _json(description: str, schema: Json) -> Json:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _named(schema: str) -> Json:
    return {"$ref": f"#/components/schemas/{schema}"}


def _list(items: Json) -> Json:
    return {"type": "array", "items": items}


def _object(properties: Json) -> Json:
    return {"type": "object", "properties": properties, "required": list(properties)}
