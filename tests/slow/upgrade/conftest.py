import subprocess

import pytest

from tests.support.compose import ROOT

RELEASE_1 = "0ab6c82"


@pytest.fixture
def release1(tmp_path):
    """The environment in which Python imports release 1, taken from the repository's history."""
    archive = subprocess.run(["git", "archive", RELEASE_1], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs commit {RELEASE_1}, which this clone lacks; try git fetch --unshallow")
    (tmp_path / "release1").mkdir()
    subprocess.run(["tar", "-x"], cwd=tmp_path / "release1", input=archive.stdout, check=True)
    return {"PYTHONPATH": str(tmp_path / "release1")}
