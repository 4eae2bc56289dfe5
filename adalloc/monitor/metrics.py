"""Every metric, in one list. The reference in the docs is made from it."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from adalloc.model.plan import Plan

Kind = Literal["counter", "gauge", "histogram"]
# "ledger" figures are the same for all workers, so only the owner of partition 0 exports them.
Source = Literal["worker", "trainer", "both", "ledger", "api", "recorder"]

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60)


class Metric(NamedTuple):
    name: str
    kind: Kind
    source: Source
    help: str
    labels: tuple[str, ...]


METRICS: list[Metric] = []


def _metric(name: str, source: Source, help: str, *labels: str, kind: Kind = "gauge") -> Metric:
    kind = "counter" if name.endswith("_total") else kind
    METRICS.append(Metric(f"adalloc_{name}", kind, source, help, labels))
    return METRICS[-1]


READY = _metric("ready", "both", "1 while /readyz says yes.")
PLAN_VERSION = _metric("plan_version", "both", "The plan in use; 0 before the first.")
PLAN_AGE = _metric("plan_age_seconds", "both", "Event time since the plan was made; NaN if none.")

EVENTS = _metric("events_total", "worker", "Valid events decided.")
DECISIONS = _metric("decisions_total", "worker", "Decisions: served, or why not.", "reason")
REVENUE = _metric("revenue_micros_total", "worker", "What this worker has charged.")
NOTICES = _metric("notices_total", "worker", "Notices: counted, repeat or invalid.", "outcome")
FILTERED = _metric(
    "notices_filtered_total",
    "worker",
    "Notices that billed nothing: crawler or repeated_click.",
    "reason",
)
PURCHASES = _metric("purchases_total", "worker", "Purchases received, with any repeats.")
SALES = _metric("sales_total", "worker", "Credits of a purchase to a click, and their reversals.")
DUPLICATES = _metric("duplicates_total", "worker", "Events dropped for repeating an id.")
DEAD_LETTERS = _metric("dead_letters_total", "worker", "Invalid records set aside.")
UNKNOWN_BIDS = _metric("unknown_bids_total", "worker", "Bids ignored: no such campaign.")
LOST_RECORDS = _metric("lost_records_total", "worker", "Offsets deleted before they were read.")
COMMITS = _metric("commits_total", "worker", "Batches committed, or why refused.", "verdict")
BATCH_TIME = _metric("batch_seconds", "worker", "From records to decisions.", kind="histogram")
STAGE_TIME = _metric("stage_seconds_total", "worker", "Wall time spent in each stage.", "stage")
LAG = _metric("consumer_lag_records", "worker", "Records not yet committed.", "partition")
PARTITIONS = _metric("partitions", "worker", "Partitions that this worker owns.")
BEHIND = _metric("ledger_behind", "worker", "1 while serving is halted for a ledger repair.")

API_REFUSALS = _metric("api_refusals_total", "api", "Requests refused, by HTTP status.", "status")
API_MISSED = _metric("api_missed_tmax_total", "api", "Bid requests not answered within tmax.")
API_STALLED = _metric("api_stalled_seconds", "api", "For how long Kafka has not taken a backlog.")
API_BACKLOG = _metric("api_backlog_bytes", "api", "What all API processes have yet to publish.")
API_ANSWERS_DROPPED = _metric(
    "api_answers_dropped_total", "api", "Answers for repeats dropped early, for lack of room."
)
API_CLICKS_WAITING = _metric("api_clicks_waiting", "api", "Clicks led on, and not yet in Redis.")
API_CLICKS_LOST = _metric("api_clicks_lost_total", "api", "Clicks led on, and never counted.")

TRAININGS = _metric("trainings_total", "trainer", "Plans published, or why not.", "verdict")
TRAINING_TIME = _metric("training_seconds", "trainer", "One round of training.", kind="histogram")
PLAN_GAP = _metric("plan_gap_ratio", "trainer", "The solver's certified gap on its sample.")

RECORDED = _metric("recorder_records_total", "recorder", "Records: read, or foreign.", "outcome")
RECORDER_LAG = _metric("recorder_lag_seconds", "recorder", "Age of the oldest unread record.")
RECORDER_RETENTION = _metric(
    "recorder_retention_seconds", "recorder", "How long Kafka keeps decisions and charges."
)
RECORDER_GAPS = _metric("recorder_gaps", "recorder", "Runs of records that the facts lack.")

STREAM_TIME = _metric("stream_time_seconds", "ledger", "The stream's clock, as Unix time.")
RATIO = _metric("competitive_ratio", "ledger", "Today's value over the bound on the optimum.")
VALUE = _metric("value_micros", "ledger", "Value earned in the stream's UTC day.")
BOUND = _metric("optimum_bound_micros", "ledger", "Upper bound on today's optimum so far.")
DRIFT = _metric("drift_ratio", "ledger", "Distance between forecast and traffic, from 0 to 1.")
FORECAST_ERROR = _metric(
    "forecast_error_ratio", "ledger", "Standard deviation of a day's traffic below its forecast."
)
FALLBACK = _metric("fallback_weight", "ledger", "Weight on Weighted-Balance, from 0 to 1.")
UNSERVED = _metric(
    "unserved_ratio",
    "ledger",
    "The share of the latest records unserved for one reason; absent unless that is much.",
    *("reason", "cause"),
)
CAMPAIGNS = _metric("campaigns", "ledger", "Campaigns by state and pace.", "state", "pace")
OMITTED = _metric("campaigns_omitted", "ledger", "Campaigns beyond the cap on series.")
OFF_PACE = _metric(
    "campaign_off_pace_ratio",
    "ledger",
    "The share of today's goal by which it is off pace; absent while it is on pace.",
    *("campaign", "pace", "why"),
)
FLIGHT_WHY = _metric(
    "campaign_flight_shortfall_info",
    "ledger",
    "1, for a flight that is forecast to end short.",
    *("campaign", "why"),
)

NAME = _metric("campaign_info", "ledger", "1, for a campaign that has a name.", "campaign", "name")
BALANCE = _metric("advertiser_balance_micros", "ledger", "What is left prepaid.", "advertiser")
BALANCE_TIME = _metric(
    "advertiser_balance_seconds", "ledger", "How long that lasts at its recent spend.", "advertiser"
)

# By the field of `status.CampaignStatus` that each one shows.
BY_CAMPAIGN = {
    field: _metric(f"campaign_{name or field}", "ledger", help, "campaign")
    for field, name, help in (
        ("spend_micros", None, "Spend on the campaign's local day."),
        ("impressions", None, "Impressions on the campaign's local day."),
        ("total_spend_micros", None, "Spend over all days."),
        ("total_impressions", None, "Impressions over all days."),
        ("daily_budget_micros", None, "Its daily budget, if it has one."),
        ("total_budget_micros", None, "Its total budget, if it has one."),
        ("daily_impression_limit", None, "Its daily impression limit, if it has one."),
        ("total_impression_limit", None, "Its total impression limit, if it has one."),
        ("delivered", "delivered_ratio", "The share of today's goal that is delivered."),
        ("elapsed", "elapsed_ratio", "The share of today's eligible traffic that has gone by."),
        ("pacing_ratio", None, "Delivered over elapsed: 1 is on pace."),
        ("projected", "projected_ratio", "The share of today's goal expected by the day's end."),
        ("projected_spend_micros", None, "Spend expected by the day's end."),
        ("projected_impressions", None, "Impressions expected by the day's end."),
        ("price", "price_ratio", "Value that a micro of its budgets is held to be worth."),
        ("impression_price_micros", None, "Value that an impression of its limits is worth."),
        ("flight_delivered", "flight_delivered_ratio", "The share of its total that is delivered."),
        ("flight_projected", "flight_projected_ratio", "The share of it expected by its end."),
        ("flight_chance", "flight_chance_ratio", "The chance that its flight finishes."),
        ("flight_shortfall", "flight_shortfall_ratio", "The share it will miss; 0 if on course."),
    )
}

# The same, but only for campaigns that are billed on notices.
BY_HOLDING_CAMPAIGN = {
    field: _metric(f"campaign_{name or field}", "ledger", help, "campaign")
    for field, name, help in (
        ("held_micros", None, "Money in open holds. This and the next eight need notices."),
        ("unbilled_micros", None, "Delivered past a limit on its local day, and so not billed."),
        ("clicks", None, "Clicks on its local day."),
        ("expected_clicks", None, "The clicks that those wins were expected to bring."),
        ("orders", None, "Orders credited to its clicks of that day."),
        ("sales_micros", None, "Their sales."),
        ("show_rate", "show_ratio", "The share of its wins that are shown, as learned."),
        ("click_rate", "click_ratio", "The share of its wins that are clicked, as learned."),
        ("is_silent", "silent", "1 while its notices have stopped and it is slowed down."),
    )
}


class Meters:
    """One process's own metrics."""

    def __init__(self, role: Literal["worker", "trainer", "api", "recorder"]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        sources = ("api", "worker", "both") if role == "api" else (role, "both")
        own = [each for each in METRICS if each.source in sources]
        if role == "recorder":  # which knows no plan
            own = [each for each in own if each not in (PLAN_VERSION, PLAN_AGE)]
        self._meters = {each: self._make(each) for each in own}

    def __getitem__(self, metric: Metric) -> Any:
        return self._meters[metric]

    def show_plan(self, plan: Callable[[], Plan | None], now: Callable[[], int | None]) -> None:
        """The age is NaN while there is no plan."""

        def age() -> float:
            held = plan()
            return math.nan if held is None else max(0, (now() or 0) - held.made_at) / 1000

        self[PLAN_AGE].set_function(age)
        self[PLAN_VERSION].set_function(lambda: held.version if (held := plan()) else 0)

    def _make(self, metric: Metric) -> Any:
        described = metric.name, metric.help, metric.labels
        if metric.kind == "histogram":
            return Histogram(*described, registry=self.registry, buckets=_BUCKETS)
        return (Counter if metric.kind == "counter" else Gauge)(*described, registry=self.registry)
