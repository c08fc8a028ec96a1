"""A warning is a record: its code is stable and documented, and it may withhold the verdict."""

import re
from pathlib import Path

import obp_mips as om
from tests.shop import make_shop

ROOT = Path(__file__).parents[2]


def test_the_manual_lists_every_code_and_no_other():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "obp_mips").rglob("*.py"))
    manual = (ROOT / "docs" / "reference.md").read_text("utf-8")
    codes = set(re.findall(r'Alert\(\s*"(\w+)"', source))
    cells = re.findall(r"^\| (`.*?) \|", manual.split("## Warnings")[1], re.MULTILINE)
    assert len(codes) > 15 and codes == set(re.findall(r"\w+", " ".join(cells)))


def test_each_warning_has_its_code_in_every_result():
    tables, arrays, *_ = make_shop(150)
    report = om.evaluate(**tables, estimators="ips")
    policy, estimate = report.policies["target"], om.IPS().estimate(**arrays)
    assert policy.warning_codes == estimate.warning_codes == ("effective_size", "few_rewards")
    assert "effective sample size" in policy.warnings[0] and len(policy.warnings) == 2
    assert report.to_dict()["policies"]["target"]["warning_codes"] == list(policy.warning_codes)
    assert policy.reason.startswith("the log is worth only")
