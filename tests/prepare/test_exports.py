"""Ordinary exports give the clean tables' values, or a message that names the cause."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import obp_mips as om
from obp_mips.cli import main
from obp_mips.log.times import HOUR, MINUTE, duration
from obp_mips.read.times import moment

pytestmark = pytest.mark.usefixtures("in_folder")
N, _rng = 3000, np.random.default_rng(0)
U, V = _rng.normal(size=(2, 20, 3)).round(3)
SCORE = U @ V.T
TOP = np.argsort(-SCORE)[:, :4]
ITEMS = pd.DataFrame({"item_id": range(20), "kind": np.arange(20) % 3})
LISTS = pd.DataFrame({"user_id": np.repeat(range(20), 4), "item_id": TOP.ravel()})
LISTS = LISTS.assign(rank=LISTS.index % 4 + 1, score=np.take_along_axis(SCORE, TOP, 1).ravel())
TIME = pd.Timestamp("2024-03-05") + pd.to_timedelta(
    np.sort(_rng.choice(10 * 86_400, N, False)), "s"
)
LOG = pd.DataFrame(_rng.integers(20, size=(N, 2)), columns=["user_id", "item_id"]).assign(
    timestamp=TIME
)
IS_CLICKED = _rng.random(N) < 0.2 + 0.1 * np.sign(SCORE[LOG["user_id"], LOG["item_id"]])
CLICKS = LOG[IS_CLICKED].assign(timestamp=lambda rows: rows["timestamp"] + pd.Timedelta("9s"))


def run(log=LOG, clicks=CLICKS, policy=LISTS, items=ITEMS, within="40min", where=None, **options):
    events = om.Events(clicks, within, where=where)
    return om.evaluate(
        log, items, {"new": policy}, "uniform", events=events, estimators="ips", **options
    )


def values(report):
    return [report.logged.value, report.policies["new"].value]


CLEAN = values(run())


def timed(table, spell):
    return table.assign(timestamp=spell(table["timestamp"]))


def in_zone(time, zone="America/New_York"):
    return time.dt.tz_localize("UTC").dt.tz_convert(zone)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: in_zone(t).dt.strftime("%Y-%m-%d %H:%M:%S.%f America/New_York"),
        lambda t: in_zone(t, "Asia/Kolkata").dt.strftime("%d/%m/%Y %H:%M:%S Asia/Kolkata"),
        lambda t: t.dt.strftime("%d %b %Y %H:%M:%S"),
        lambda t: t.dt.strftime("%B %d, %Y %I:%M:%S %p"),
        lambda t: t.dt.strftime("%a, %d %b %Y %H:%M:%S GMT"),
        lambda t: t.dt.to_period("s"),
        lambda t: (t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1d"),
    ],
)
def test_times_as_people_write_them(spell):
    assert values(run(timed(LOG, spell))) == pytest.approx(CLEAN)


@pytest.mark.parametrize(
    ("log", "clicks"),
    [
        (timed(LOG, lambda t: t.dt.floor("h")), CLICKS),
        (timed(LOG, lambda t: t.dt.to_period("D")), CLICKS),
        (timed(LOG, in_zone), timed(CLICKS, lambda t: in_zone(t).dt.date)),
        (timed(LOG, lambda t: in_zone(t).dt.date), timed(CLICKS, in_zone)),
        (timed(LOG, in_zone), timed(CLICKS, lambda t: in_zone(t).dt.normalize())),
        (LOG.assign(dt=TIME.date).rename(columns={"timestamp": "impression_ts"}), CLICKS),
    ],
)
def test_a_coarse_or_local_time_loses_no_click(log, clicks):
    ledger = run(log, clicks).ledger.query("table == \"events['click']\"")
    assert set(ledger["outcome"]) <= {"matched", "are duplicates"}


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("60m", 60),
        ("PT1H", 60),
        ("PT0.5H", 30),
        ("P1DT12H", 2160),
        ("2 weeks", 20_160),
        ("1h30m", 90),
    ],
)
def test_spans(text, minutes):
    assert duration(text) == minutes * MINUTE


@pytest.mark.parametrize("text", ["30", "P1M", "1M", "soon", "-1h", ""])
def test_what_is_no_span(text):
    assert duration(text) == 0 and duration(pd.Timedelta("1h")) == HOUR


class Spark:
    def toPandas(self):
        return LISTS


class LensKit:
    def to_df(self):
        return LISTS.rename(columns={"user_id": "user", "item_id": "item"})


def enveloped():
    rows = (
        {"in": {"userId": u}, "out": {"items": top}, "error": None}
        for u, top in enumerate(TOP.tolist())
    )
    Path("lists.out").write_text("\n".join(map(json.dumps, rows)))
    return "lists.out"


def printed():
    lists = [json.dumps(top, indent=2) for top in TOP.tolist()]
    pd.DataFrame({"user_id": range(20), "Best\nitems": lists}).to_csv("lists.csv", index=False)
    return "lists.csv"


def with_bars(name, vectors):
    return pd.DataFrame({name: range(20), "vector": ["|".join(map(str, row)) for row in vectors]})


@pytest.mark.parametrize(
    "policy",
    [
        lambda: LISTS.query("rank == 1")[["user_id", "item_id"]],
        lambda: LISTS.assign(score=LISTS["score"].where(LISTS["rank"] < 3)),
        lambda: LISTS.assign(score=LISTS["score"].where(LISTS["rank"] < 3)).drop(columns="rank"),
        lambda: om.Factors(with_bars("user_id", U), with_bars("item_id", V)),
        Spark,
        LensKit,
        enveloped,
        printed,
    ],
)
def test_candidates_as_they_come(policy):
    assert values(run(policy=policy())) == pytest.approx(CLEAN)


def test_an_empty_score_that_a_softmax_needs_is_refused():
    lists = LISTS.assign(score=LISTS["score"].where(LISTS["rank"] < 3))
    assert values(run(policy=om.Ranked(lists, 2, temperature=1)))[1] > 0
    with pytest.raises(ValueError, match="20 rows have a score that is missing"):
        run(policy=om.Ranked(lists, 3, temperature=1))


@pytest.mark.parametrize("never", ["\\N", "NULL", "infinity", 253402300799, 253402300799000])
def test_stock_with_no_end(never):
    assert values(run(items=ITEMS.assign(available_until=never))) == pytest.approx(CLEAN)


def test_a_version_that_is_no_time_is_refused():
    versions = pd.concat([LISTS.assign(valid_from=202402), LISTS.assign(valid_from=202403)])
    with pytest.raises(ValueError, match=r"'valid_from'.* too small for a time"):
        run(policy=versions)


def test_ids_as_r_writes_them():
    log, clicks, lists = (t.assign(user_id=t["user_id"] + 99_981) for t in (LOG, CLICKS, LISTS))
    clicks = clicks.sort_values("user_id").astype({"user_id": str}).replace("100000", "1e+05")
    assert values(run(log, clicks, lists)) == pytest.approx(CLEAN)


def test_nested_text_from_polars():
    more = {"kind": pl.lit("tap"), "device": pl.struct(os=pl.lit("ios")), "tags": pl.lit(["a"])}
    pl.from_pandas(CLICKS).with_columns(**more).write_ipc("clicks.arrow")
    if pa.cpp_version_info.major < 18:
        with pytest.raises(ValueError, match="needs pyarrow 18"):
            run(clicks="clicks.arrow")
    else:
        assert values(run(clicks="clicks.arrow", where={"kind": "tap"})) == pytest.approx(CLEAN)


def test_a_column_of_a_few_values_is_on_the_first_screen():
    report = run(clicks=CLICKS.assign(device=np.where(CLICKS["user_id"] < 5, "app", "web")))
    assert "every 'device' count: 'web' (" in str(report)
    assert not report.policies["new"].warning_codes or "mixed_events" not in str(report.to_dict())


def test_rounds_with_no_id_are_not_rounds_without_a_click():
    log, clicks = (t.assign(user_id=t["user_id"].where(t["user_id"] > 5)) for t in (LOG, CLICKS))
    report = run(log, clicks, "uniform")
    assert report.logged.value == pytest.approx(IS_CLICKED[LOG["user_id"] > 5].mean(), rel=0.01)
    assert "left_out" in report.policies["new"].warning_codes


def test_positions_from_0():
    log = LOG.assign(request=LOG.index // 3, slot=LOG.index % 3 + 1, timestamp=TIME[::3].repeat(3))
    log = log.assign(user_id=log["user_id"][::3].repeat(3).to_numpy(), click=1 * IS_CLICKED)

    def judged(log, **more):
        options = {"request": "request", "position": "slot", "estimators": "ips", **more}
        return om.evaluate(log, ITEMS, {"new": LISTS}, "uniform", **options)

    stray = judged(log.assign(slot=log["slot"].mask(log.index == 8, 0)))
    assert values(stray) == pytest.approx(values(judged(log)), rel=0.02) and stray.n_left_out == 1
    mixed = judged(log.assign(slot=log["slot"] - (log["user_id"] < 7)))
    assert "mixed_positions" in mixed.policies["new"].warning_codes
    taps = log.loc[IS_CLICKED, ["request", "slot"]].assign(slot=lambda rows: rows["slot"] - 1)
    report = judged(log.drop(columns="click"), events=taps)
    assert "counts from 0 and the other from 1" in " ".join(report.policies["new"].warnings)


def test_a_propensity_that_was_not_named():
    log = LOG.assign(click=1 * IS_CLICKED, propensity=0.05)
    codes = [
        om.evaluate(log, ITEMS, {"new": LISTS}, estimators="snmips", **named)
        .policies["new"]
        .warning_codes
        for named in ({}, {"propensity": "propensity"})
    ]
    assert ["unnamed_propensity" in found for found in codes] == [True, False]


def test_every_condition_on_events_holds(capsys):
    views = LOG.assign(kind="view", site="web")
    events = pd.concat(
        [CLICKS.assign(kind="tap", site="web"), views, views.assign(kind="tap", site="app")]
    )
    for name, table in {"log": LOG, "items": ITEMS, "new": LISTS, "events": events}.items():
        table.to_csv(f"{name}.csv", index=False)
    Path("job.toml").write_text(
        '[events.click]\ntable = "events.csv"\nwhere = ["kind:tap", "site:web"]'
    )
    start = "evaluate log.csv --items items.csv --target new.csv --logging uniform --json"
    start += " --estimators ips --events-within 40m"
    for more in ("--config job.toml", "--events events.csv --events-where kind:tap site:web"):
        assert main(f"{start} {more}".split()) == 0
        assert json.loads(capsys.readouterr().out)["logged"]["value"] == pytest.approx(CLEAN[0])


def test_an_unknown_object_is_named():
    with pytest.raises(TypeError, match=r"but it is a pyarrow\.lib\.Int64Array"):
        run(policy=pa.array([1]))


def first_screen(report):
    return " ".join(str(report).split())


def revenue_of(orders):
    events = {"revenue": om.Events(orders, "40min", "price")}
    return om.evaluate(LOG, ITEMS, {"new": LISTS}, "uniform", events=events, estimators="ips")


def test_a_shared_id_that_means_something_else_loses_no_click():
    log = LOG.assign(page_id=LOG.index % 2)
    assert values(run(log, CLICKS.assign(page_id=CLICKS.index % 3))) == pytest.approx(CLEAN)


def test_a_clock_that_is_seconds_slow():
    is_slow = (CLICKS["user_id"] < 5).astype(int) * pd.Timedelta("30s")
    policy = run(clicks=timed(CLICKS, lambda time: time - is_slow)).policies["new"]
    assert "events_unmatched" in policy.warning_codes and "too early" in policy.warnings[0]


def test_the_lines_of_one_order_all_count():
    orders = CLICKS.assign(price=4.0, order_id=CLICKS.index, size="M")
    lines = pd.concat([orders, orders[::4].assign(size="L")], ignore_index=True)
    for table in (lines.assign(line_id=lines.index), lines.drop(columns="order_id")):
        report = revenue_of(table)
        assert report.logged.value == pytest.approx(5 * CLEAN[0], rel=0.01)
        assert not {"mixed_events", "repeated_rows"} & set(report.policies["new"].warning_codes)


def test_shipping_is_no_lost_reward():
    orders = CLICKS.assign(price=1.0)
    report = revenue_of(pd.concat([orders, orders.assign(item_id="SHIPPING")]))
    assert values(report) == pytest.approx(CLEAN)
    assert "events_unmatched" not in report.policies["new"].warning_codes


def test_orders_that_differ_only_in_their_delivery_are_on_the_first_screen():
    orders = pd.concat([CLICKS, CLICKS[:50]]).assign(price=1.0)
    report = revenue_of(orders.assign(offset=range(len(orders))))
    assert "50 rows equal another but for 'offset'" in first_screen(report)


def test_impressions_that_were_sent_again_with_a_new_id():
    log = pd.concat([LOG, LOG[:300]]).assign(event_id=range(N + 300), position=1)
    assert "repeated_rows" in run(log).policies["new"].warning_codes
    report = run(log.assign(request=log.index), request="request", position="position")
    assert values(report) == pytest.approx(CLEAN)


def test_many_currencies():
    currency = np.where(CLICKS.index % 2, 0, CLICKS.index // 2 % 15)
    orders = CLICKS.assign(
        price=np.where(currency >= 7, 150, 1), currency=[*map(chr, currency + 65)]
    )
    assert "mixed_events" in revenue_of(orders).policies["new"].warning_codes


@pytest.mark.parametrize("other", ["line_id", "order_id", "check_in"])
def test_orders_that_a_column_proves_to_differ_all_count(other):
    orders = CLICKS.assign(price=4.0, session_id=CLICKS.index)
    orders = orders if other == "check_in" else orders.assign(cart_id=CLICKS.index)
    orders = pd.concat([orders, orders[::4]], ignore_index=True)
    days = (pd.Timestamp("2024-05-01") + pd.to_timedelta(orders.index % 101, "D")).astype(str)
    report = revenue_of(orders.assign(**{other: days if other == "check_in" else orders.index}))
    assert report.logged.value == pytest.approx(5 * CLEAN[0], rel=0.01)


def test_a_device_that_sees_an_item_again():
    again = timed(LOG[~IS_CLICKED][:900], lambda time: time + pd.Timedelta("20s"))
    log = pd.concat([LOG, again]).assign(device_id=lambda rows: rows.index)
    ledger = run(log.assign(impression_id=range(len(log)))).ledger
    assert "are duplicates" not in set(ledger["outcome"])


def test_a_nightly_load_is_not_the_time_of_a_round():
    day = LOG["timestamp"].dt.normalize()
    log = LOG.drop(columns="timestamp").assign(date=day, loaded_at=day + pd.Timedelta("26h"))
    assert run(log).columns["logs"]["date"] == "time"


def test_hours_that_never_earn_are_no_gap():
    log = pd.concat([LOG] * 8, ignore_index=True)
    time = TIME[0] + pd.to_timedelta(log.index * 10, "s")
    log = log.assign(user_id=log.index, timestamp=time)
    clicks = timed(log[np.tile(IS_CLICKED, 8)], lambda time: time + pd.Timedelta("1s"))
    report = run(log, clicks[clicks["timestamp"].dt.hour >= 10], "uniform")
    assert report.n_rounds > 0.8 * len(log) and "hours 0, 1, 2," in first_screen(report)


def test_a_shop_s_id_does_not_overrule_a_user_s():
    strangers = timed(LOG[~IS_CLICKED][:400], lambda time: time + pd.Timedelta("9s"))
    clicks = pd.concat([CLICKS, strangers.assign(user_id=99)])
    log, clicks = (rows.assign(store_id=rows.index % 3) for rows in (LOG, clicks))
    assert values(run(log, clicks)) == pytest.approx(CLEAN, rel=1e-3)


def test_a_session_of_one_round_is_no_request():
    others = timed(LOG[~IS_CLICKED][:400], lambda time: time + pd.Timedelta("9s"))
    clicks = pd.concat([CLICKS, others.assign(item_id=99)])
    log, clicks = (rows.assign(session_id=rows.index) for rows in (LOG, clicks))
    assert values(run(log, clicks)) == pytest.approx(CLEAN, rel=1e-3)


def test_seconds_are_not_a_spreadsheet_s_days():
    log = LOG.assign(click=IS_CLICKED, timestamp=LOG.index * 20)
    options = {"time": "timestamp", "end": 45_000, "estimators": "ips"}
    assert om.evaluate(log, ITEMS, LISTS, "uniform", **options).n_rounds == 2250


@pytest.mark.parametrize(
    ("text", "time"),
    [("2024-03-04T09", "2024-03-04 09:00"), ("2016-12-31 23:59:60", "2016-12-31 23:59:59.999999")],
)
def test_an_hour_alone_and_a_leap_second(text, time):
    assert moment(text, "start", None) == pd.Timestamp(time).value // 1000


def test_one_workbook_as_two_tables():
    with pd.ExcelWriter("shop.xlsx", engine="openpyxl") as book:
        LOG[:200].assign(click=IS_CLICKED[:200]).to_excel(book, sheet_name="log", index=False)
        ITEMS.rename(columns={"item_id": "sku"}).to_excel(book, sheet_name="items", index=False)
        book.sheets["items"]["Z1000000"].number_format = "0.0"
    options = {"action": {"items": "sku"}, "estimators": "ips"}
    report = om.evaluate("shop.xlsx", "shop.xlsx", "uniform", "uniform", **options)
    assert (report.n_rounds, report.n_items) == (200, 20)


@pytest.mark.parametrize(
    "content",
    [
        b'{"item_id": 1, "click": 1, "q": "\\ud83d"}\n{"item_id": 2, "click": 0, "q": "a"}\n',
        b'item_id,q,click\n1,"a\nb" ,1\n2,c,0\n',
        "\u540d,item_id,click\na,1,1\nb,2,0\n".encode("utf-16-le"),
    ],
)
def test_odd_text_in_a_column_that_is_not_used(content):
    Path("log.txt").write_bytes(content)
    assert om.evaluate("log.txt", ITEMS, "uniform", "uniform").logged.value == 0.5
