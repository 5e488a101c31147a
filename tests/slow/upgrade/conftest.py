import subprocess

import pytest

from tests.support.compose import ROOT

RELEASES = {"release1": "0ab6c82", "release2": "1540172"}


def checked_out(name, folder):
    """The environment in which Python imports a release, taken from the repository's history."""
    commit = RELEASES[name]
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs commit {commit}, which this clone lacks; try git fetch --unshallow")
    (folder / name).mkdir(exist_ok=True)
    subprocess.run(["tar", "-x"], cwd=folder / name, input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder / name)}


@pytest.fixture
def release1(tmp_path):
    return checked_out("release1", tmp_path)


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    return checked_out(request.param, tmp_path)
