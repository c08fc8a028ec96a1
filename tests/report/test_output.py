import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from obp_mips import evaluate
from obp_mips.cli import main
from obp_mips.intervals.interval import Interval
from obp_mips.report.formatting import lift_cells
from obp_mips.report.svg import lift_ticks
from tests.shop import make_shop, write_csvs

HOSTILE = '<script>alert(1)</script>"$\\frac$\x1b[2J'


@pytest.fixture(scope="module")
def report():
    tables = make_shop()[0]
    tables["items"] = tables["items"].rename(columns={"size": HOSTILE})
    return evaluate(**tables | {"target": {HOSTILE: tables["target"]}})


def test_text_from_files_stays_text(report):
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report.to_html())
    assert any(text.startswith(HOSTILE) for text in texts)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [found["src"][:5] for tag, found in tags if tag == "img"] == ["data:"] * 3
    assert "\x1b" not in str(report)


def test_it_opens_with_a_sentence_that_names_the_reward(report):
    policy, logged = report.policies[HOSTILE], report.logged.value
    sentence = f"is better than production on click: a lift of {policy.lift.value / logged:+.0%}"
    assert sentence in " ".join(str(report).split("\n\n")[1].split())
    assert report._repr_html_() in report.to_html()


def test_no_percentage_of_a_value_that_may_be_zero():
    tables = make_shop()[0]
    tables["logs"]["click"] -= tables["logs"]["click"].mean()
    report = evaluate(**tables, estimators="snips")
    assert f"a lift of {report.policies['target'].lift.value:+.3g} per impression (" in " ".join(
        str(report).split()
    )
    assert report.to_dict()["policies"]["target"]["relative_lift"] is None


@pytest.mark.parametrize(
    "change",
    [{}, {"logging": "uniform", "propensity": "p"}, {"logging": None}, {"cluster": "slot"}],
)
def test_warnings_name_a_flag_in_the_users_words(change):
    warnings = evaluate(**make_shop(90)[0] | change, estimators="mdr").policies["target"].warnings
    assert warnings
    for warning in warnings:
        assert "(--" in warning
        assert not any(word in warning for word in ("action", "embedding", "dimension"))


def test_a_failed_write_leaves_the_old_page(report, tmp_path, monkeypatch):
    page = tmp_path / "page.html"
    page.write_text("old")

    def fill_the_disk(path, text, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError):
        report.to_html(page)
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(page, "old")]


@pytest.fixture
def command(tmp_path):
    files = write_csvs(tmp_path, make_shop(2000)[0])
    return ["evaluate", str(files.pop("logs")), *(f"--{k}={path}" for k, path in files.items())]


def test_json_is_all_that_is_printed(command, tmp_path, capsys):
    assert main([*command, "--target=uniform", "--json", f"--html={tmp_path}/page.html"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(found["policies"]) == ["target", "uniform"]
    assert {"value", "lower", "upper", "estimator", "warnings"} <= set(found["policies"]["target"])
    assert found["comparisons"][0]["verdict"] == "better"
    assert (tmp_path / "page.html").read_text(encoding="utf-8").endswith("</html>\n")


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--reward=clik", "Did you mean 'click'"),
        ("--target=nowhere.csv", "nowhere.csv is not a file"),
        ("--html={}/logs.csv", "must not overwrite an input"),
        ("--html={}/none/page.html", "a folder that exists"),
        ("--alpha=2", "`alpha`"),
        ("--estimators=best", "`estimators` must be some of"),
        ("--context=click", "known before an item is chosen"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, tmp_path, capsys, flag, message):
    assert main([*command, flag.format(tmp_path)]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert message in error


def test_the_effective_size_by_item_beside_that_by_features():
    """The candidate shows two items of one kind: a tenth of the log, and half of it by kind."""
    log = pd.DataFrame({"item_id": np.arange(4000) % 20, "click": np.arange(4000) % 7 == 0})
    items = pd.DataFrame({"item_id": range(20), "kind": np.arange(20) % 2})
    target = pd.DataFrame({"item_id": [0, 2], "probability": 0.5})
    report = evaluate(log, items, target, "uniform", estimators=["mips", "snips"])
    assert report.to_dict()["policies"]["target"]["item_sample_size"] == pytest.approx(400)
    assert "sample size 400 by item and 2,000 by features" in " ".join(report.details().split())


def test_the_decision_fits_one_screen_in_plain_words(capsys):
    job = ["evaluate", f"--config={Path(__file__).parents[2]}/examples/slots/job.toml"]
    printed = []
    for more in ([], ["--details"]):
        assert main([*job, "--estimators=snips", *more]) == 0
        printed.append(capsys.readouterr().out.splitlines())
    assert len(printed[0]) <= 45 and len(printed[1]) > 90
    assert not re.search(r"--|\brounds?\b|logging policy", "\n".join(printed[0][:-1]))


def test_warnings_lose_their_flags_and_a_users_names_stay():
    tables = make_shop(90)[0]
    report = evaluate(**tables | {"target": {"round 2": tables["target"]}}, estimators="mdr")
    text = "".join(str(report).splitlines()[:-1])
    assert "! round 2: " in text and "round 2 is better" in text
    assert not re.search(r"--|\brounds?\b(?! 2)", text)


def test_no_negative_zero_and_no_loss_of_over_everything(report):
    logged = report.logged.value
    tiny, wide = (
        Interval(*(logged * np.array(own)), 0) for own in ([-1e-7, -0.003, 0.4], [0, -3, 1])
    )
    assert lift_cells(report, tiny) == ("0%", "-0.3% to +40%")
    assert lift_cells(report, wide)[1] == "-100% to +100%"
    assert min(lift_ticks([report.share(wide)], is_share=True)) == -1
