"""The distribution obp-mips-light: the same package, without Open Bandit Pipeline and torch."""

from pathlib import Path

from setuptools import setup
from setuptools.config.setupcfg import read_configuration

ROOT = Path(__file__).resolve().parents[1]
full = read_configuration(ROOT / "setup.cfg")
needs = (ROOT / "requirements-light.txt").read_text().splitlines()
options = {
    key: full["options"][key]
    for key in ("packages", "package_data", "entry_points", "python_requires")
}
setup(
    name="obp-mips-light",
    **{key: full["metadata"][key] for key in ("version", "description", "license")},
    **options,
    package_dir={"obp_mips": "../obp_mips"},
    install_requires=[line for line in needs if line and not line.startswith("#")],
    extras_require={"dask": full["options"]["extras_require"]["dask"]},
)
