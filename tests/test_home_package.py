"""The home's package agrees with the full one. tests/slow/test_home_install.py installs it."""

import re
import subprocess
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FULL, HOME = (
    tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
    for folder in (".", "packaging/home")
)


def test_it_is_a_part_of_the_full_package():
    assert HOME["version"] == f"{FULL['version']}+home"
    assert HOME["requires-python"] == FULL["requires-python"]
    assert set(HOME["dependencies"]) < set(FULL["dependencies"])


def test_the_meter_imports_nothing_that_a_home_lacks():
    code = "import sys, hushmeter_cli.main, hushmeter_cli.commands.meter; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    lacking = {
        re.match(r"[a-z0-9]+", name)[0]
        for name in set(FULL["dependencies"]) - set(HOME["dependencies"])
    }
    assert {"faust", "polars", "scipy"} <= lacking
    assert not {re.split(r"[._]", name)[0] for name in loaded} & {*lacking, "streams", "services"}
    shipped = tomllib.loads((ROOT / "packaging/home/pyproject.toml").read_text())
    patterns = shipped["tool"]["setuptools"]["packages"]["find"]["include"]
    packages = {name.rpartition(".")[0] for name in loaded if name.startswith("producers.")}
    assert "producers.live" in packages
    assert all(any(fnmatch(name, pattern) for pattern in patterns) for name in packages)
