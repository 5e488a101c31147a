"""The manual's examples run, and its commands, flags and links exist.

A page's `sh` and `python` blocks run in order in one empty folder, and blocks with a title are
written there. `console` blocks need servers or minutes, so their commands are only parsed.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.wire.json_reading import decode_readings
from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.main import COMMANDS, load_command
from tests.support import manual
from tests.support.manual import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples/README.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    return manual.blocks(page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if any(b[0] in ("sh", "python") for b in blocks(p))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path):
    env = manual.readers_environment(tmp_path)
    runners = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
    for language, note, text in blocks(page):
        if title := re.fullmatch(r'title="(.+)"', note):
            (tmp_path / title[1]).write_text(text)
        elif language in runners:
            done = subprocess.run(
                [*runners[language], text], cwd=tmp_path, env=env, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{text}\n{done.stderr}"


def test_every_command_shown_is_one_that_parses():
    text = "\n".join(b[2] for page in PAGES for b in blocks(page) if b[0] == "console")
    text += "".join(f"{load_command(name)[0].EXAMPLE}\n" for name in COMMANDS)
    lines = re.findall(r"(?:^|\$ |\| |bin/)hushmeter (.+)", text.replace("\\\n", " "), re.M)
    assert len(lines) > 10
    for line in lines:
        name, *words = shlex.split(re.split(r" [|<>&]", line)[0], comments=True)
        load_command(name)[1].parse_args(words)


def test_every_command_is_in_the_readme():
    assert [name for name in COMMANDS if f"`{name}" not in PAGES[0].read_text()] == []


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_the_prometheus_rules_are_valid_and_use_documented_metrics():
    rules = ROOT / "examples/prometheus-rules.yml"
    subprocess.run(["promtool", "check", "rules", rules], check=True)
    used = set(re.findall(r"hushmeter_(\w+)", rules.read_text()))
    assert used and [name for name in used if name not in (ROOT / "docs/api.md").read_text()] == []


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_the_grafana_boards_queries_are_valid_and_use_documented_metrics(tmp_path):
    panels = json.loads((ROOT / "examples/grafana-board.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "board", "rules": rules}]}))
    subprocess.run(["promtool", "check", "rules", tmp_path / "rules.yml"], check=True)
    used, documented = re.findall(r"hushmeter_(\w+)", str(queries)), ROOT / "docs/api.md"
    assert used and [name for name in used if f"`{name}`" not in documented.read_text()] == []


@pytest.mark.skipif(not shutil.which("kcat"), reason="needs kcat")
def test_the_kcat_example_sends_a_usable_reading(connection):
    (example,) = (b[2] for b in blocks(ROOT / "docs/formats.md") if "kcat" in b[2])
    topics.open_deployment(connection, {"partitions": 1})
    subprocess.run(
        ["bash", "-ec", example], env=os.environ | connection_environment(connection), check=True
    )
    (record,) = read_topic(connection, topics.READINGS_JSON)
    readings, errors = decode_readings([record.value], 300)
    assert (record.key, readings.watts.tolist(), errors.tolist()) == (b"A17", [-312], [None])
