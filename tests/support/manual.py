"""The manual's pages and their code blocks."""

import os
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def blocks(text):
    """Each block's language, the rest of its opening line, and its text."""
    return re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", text, re.M | re.S)


def readers_environment(folder):
    """The environment of someone who has installed hushmeter, with their keys in `folder`."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "XDG_STATE_HOME": str(folder), "no_proxy": "127.0.0.1"}
