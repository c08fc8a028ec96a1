"""The page, laid out by Chromium at a phone's width and a desktop's."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from obp_mips import evaluate
from tests.shop import make_shop

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
SCREENS = {390: 844, 1280: 800}
MEASURE = """
const found = {};
for (const frame of document.querySelectorAll("iframe")) {
  const page = frame.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
  const boxes = (selector) => all(selector).map((node) => node.getBoundingClientRect().toJSON());
  const own = found[frame.width] = {
    verdicts: boxes(".finding span"), plot: boxes("svg")[0], labels: boxes("svg text"),
    first: all("h1, h3, p, figcaption").filter((node) => node.checkVisibility()
      && node.getBoundingClientRect().top < frame.height).map((node) => node.innerText).join(" "),
    shown: page.body.innerText, segments: boxes(".obp-mips > .scroll table"),
  };
  all("details").forEach((node) => { node.open = true; });
  own.unfolded = page.body.innerText;
  own.width = page.documentElement.scrollWidth;
  own.images = all("img").map((image) => image.naturalWidth);
}
document.body.textContent = JSON.stringify(found);
"""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="It needs Chromium.")


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    tables, folder = make_shop(3000)[0], tmp_path_factory.mktemp("page")
    targets = {
        "a_long_name_" * 4: tables["target"],
        "uniform": "uniform",
        "same": tables["logging"],
    }
    report = evaluate(**tables | {"target": targets}, by="slot", estimators=["snmips", "snips"])
    page = html.escape(report.to_html())
    frames = (f'<iframe width={w} height={h} srcdoc="{page}"></iframe>' for w, h in SCREENS.items())
    (folder / "frames.html").write_text(f'<body onload="{html.escape(MEASURE)}">{"".join(frames)}')
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *flags.split(),
        f"--user-data-dir={folder}/profile",
        (folder / "frames.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r">(\{.*\})</body>", dom, re.DOTALL)[1]))


@pytest.mark.parametrize("width", SCREENS)
def test_the_verdicts_and_the_plot_are_on_the_first_screen(measured, width):
    found = measured[str(width)]
    assert len(found["verdicts"]) == 3
    for box in [*found["verdicts"], found["plot"], *found["labels"]]:
        assert 0 <= box["left"] < box["right"] <= width
        assert box["bottom"] <= SCREENS[width]
    assert [box["right"] <= width for box in found["segments"]] == [True] * 3
    assert "Next step" in found["first"] and "log alone" in found["first"]
    assert not re.search(r"--|\brounds?\b|logging policy", found["first"])
    assert min(box["height"] for box in found["labels"]) >= 12


@pytest.mark.parametrize("width", SCREENS)
def test_diagnostics_are_folded_away_and_fit_when_opened(measured, width):
    found = measured[str(width)]
    assert "Effective sample size" not in found["shown"]
    assert "Effective sample size" in found["unfolded"]
    assert found["width"] <= width
    assert len(found["images"]) == 6
    assert all(found["images"])
