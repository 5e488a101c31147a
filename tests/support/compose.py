"""docker-compose.yml as Compose itself reads it."""

import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[2]


def compose_services(*flags):
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose")
    config = subprocess.check_output(["docker-compose", *flags, "config"], cwd=ROOT, text=True)
    return yaml.safe_load(config.replace("$$", "$"))["services"]
