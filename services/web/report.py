"""The dashboard as one HTML file that holds its own data and opens with no server."""

import base64
import hashlib
import re
from collections import defaultdict
from pathlib import Path

import msgspec

from hushmeter.ids import FLEET
from hushmeter.units import DAY_S
from hushmeter.wire.alert import SEVERITY_ORDER
from services.view.reader import View
from services.web import STATIC, shapes
from services.web.api import Api
from services.web.series import Series, series_of

# These bound the file's size, whatever the fleet's.
_CHARTED_FEEDERS = 10
_LISTED = 1000
_POINTS = 800
# The chart's choices of span, each of which gets its own points.
_SPANS_S = (31 * DAY_S, 7 * DAY_S, 2 * DAY_S, 3600, 300)
# The warnings themselves may name meters, so the report only points to them.
_DOUBT = (
    '<p class="card warning">These totals may be wrong: the input files were read with warnings. '
    "They are listed as input_warnings in summary.json.</p>"
)


class RunFacts(msgspec.Struct):
    """What only the run itself knows: its privacy, and its energy beside the truth."""

    epsilon: float
    adjacency_kw: float
    energy_kwh: float
    true_energy_kwh: float


def write_report(
    view: View, path: Path, facts: RunFacts | None = None, input_is_doubted: bool = False
) -> None:
    """Write the view's charts, feeders, alerts and counts to `path`. It holds no meter's id."""
    page = _page(_snapshot(Api(view)) | {"run": facts})
    if input_is_doubted:
        page = page.replace("</header>", f"</header>{_DOUBT}", 1)
    Path(path).write_text(page, encoding="utf-8", newline="\n")


def _snapshot(api: Api) -> dict[str, object]:
    status = msgspec.structs.replace(api.status(shapes.Query()), example_meter=None)
    ranked = _worst_of_the_run(api)
    feeders = shapes.FeederPage(items=ranked[:_LISTED], total=len(ranked))
    worst = [item.feeder for item in ranked if item.feeder != FLEET][:_CHARTED_FEEDERS]
    fleet = [FLEET] if api.view.feeder(FLEET) else []
    return {
        "status": status,
        "feeders": feeders,
        "alerts": {
            "firing": api.alerts(shapes.AlertsQuery(limit=_LISTED, state="firing")),
            "resolved": api.alerts(shapes.AlertsQuery(limit=_LISTED, state="resolved")),
        },
        "charted": [_charted(api, name, status.interval_s) for name in fleet + worst],
    }


def _worst_of_the_run(api: Api) -> list[shapes.Feeder]:
    """All assets, by the worst alert that each has had and then by its largest error ever."""
    worst: dict[str, int] = defaultdict(int)
    for alert in api.view.alerts(limit=None).items:
        worst[alert.feeder] = max(worst[alert.feeder], SEVERITY_ORDER.index(alert.severity))

    def rank(item: shapes.Feeder) -> tuple[int, float, str]:
        error = (item.latest.max_abs_error_kw or 0) / max(item.latest.threshold_kw, 1e-3)
        return -worst[item.feeder], -error, item.feeder

    total = api.view.feeders(limit=1).total
    return sorted(api.feeders(shapes.FeedersQuery(limit=max(total, 1))).items, key=rank)


def _charted(api: Api, name: str, interval_s: int) -> dict[str, object]:
    feeder = api.feeder(shapes.NamedQuery(id=name))
    newest_s = feeder.latest.time_s
    windows = api.view.windows(name)
    series: list[Series] = [series_of(windows, interval_s, _POINTS)]
    for span_s in _SPANS_S:
        finer = series_of(windows[windows.time_s >= newest_s - span_s], interval_s, _POINTS)
        if finer.bucket_s < series[-1].bucket_s:
            series.append(finer)
    peaks = api.peaks(shapes.SpanQuery(id=name))
    # Only the run's highest day is shown.
    peaks.items = sorted(peaks.items, key=lambda day: day.peak_kw)[-1:]
    alerts = api.alerts(shapes.AlertsQuery(feeder=name))
    return {"feeder": feeder, "series": series, "peaks": peaks, "alerts": alerts}


def _page(snapshot: dict[str, object]) -> str:
    """The dashboard's page with its files inlined, and a policy that lets only those run."""
    hashes: dict[str, list[str]] = {"script": [], "style": []}

    def inline(match: re.Match[str]) -> str:
        tag, name = ("style", match[1]) if match[1] else ("script", match[2])
        text = _read("snapshot.js" if name == "live.js" else name)
        if name.startswith("vendor/") and tag == "script":
            text = f"/*\n{_read('vendor/uPlot.LICENSE.txt')}\n*/\n{text}"
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        hashes[tag].append(f"'sha256-{digest}'")
        return f"<{tag}>{text}</{tag}>"

    files = r'<link rel="stylesheet" href="static/(.+?)">|<script src="static/(.+?)"></script>'
    page = re.sub(files, inline, _read("index.html"))
    policy = (
        f"default-src 'none'; img-src data:; script-src {' '.join(hashes['script'])}; "
        f"style-src {' '.join(hashes['style'])}; base-uri 'none'; form-action 'none'"
    )
    # With no "<" in it, no feeder's name can end the element.
    data = msgspec.json.encode(snapshot).decode().replace("<", "\\u003c")
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<title>'
    body = f'</main>\n<script id="snapshot" type="application/json">{data}</script>'
    return page.replace("<title>", head, 1).replace("</main>", body, 1)


def _read(name: str) -> str:
    return (STATIC / name).read_text(encoding="utf-8")
