// Keeps the page up to date from `source`: the live API, or a report's snapshot.
"use strict";

const PAGE_SIZE = 25;
const HEARTBEAT_MS = 2000;
const RATE_OVER_MS = 10000;

const page = {
  status: null,
  counts: [],
  firing: [],
  alertLimit: PAGE_SIZE,
  feederLimit: PAGE_SIZE,
  meter: null,
};
// A report is of one run, so it opens on all of it.
const errorSpan = source.isLive ? PERIOD : Infinity;
const errorChart = new Chart(find("#error-chart"), "Error", errorSpan, () => refreshNow("feeder"));
const demandChart = new Chart(find("#demand-chart"), "Demand", null, () => refreshNow("feeder"));

const chosenFeeder = () => new URLSearchParams(location.hash.slice(1)).get("feeder") ?? FLEET;
const sentence = (text) =>
  `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;

async function loadStatus() {
  const status = await source.get("status");
  const [before, hasData] = [page.status, status.newest_time_s !== null];
  page.status = status;
  clock.set(status.timezone, status.interval_s);
  const newest = hasData && `${clock.show(status.newest_time_s)} ${clock.zone}`;
  fill(find("#clock"), newest && `Data to ${newest}`);
  if (!source.isLive) {
    showState("Report", "info", hasData ? "" : "No window closed, so there is nothing to chart.");
  } else if (status.state === "stale") {
    const age = hasData && duration(Math.max(0, status.now_ms - status.newest_written_ms) / 1000);
    const since = age ? ` The newest window came ${age} ago.` : "";
    showState("Stale", "critical", `Stale data: ${status.reason}.${since}`);
  } else if (status.state === "live") {
    showState("Live", "good");
  } else {
    const label = { idle: "Idle", waiting: "Waiting", catching_up: "Catching up" }[status.state];
    showState(label, status.state === "idle" ? "info" : "warning", `${label}: ${status.reason}.`);
  }
  if (source.isLive) showLogin(false);
  showPipeline(status, source.isLive ? throughput(status) : undefined);
  find("#board").hidden = !hasData;
  // Events bring the news sooner. This covers the first load, and a proxy that holds events back.
  const changed = (name) => JSON.stringify(before?.[name]) !== JSON.stringify(status[name]);
  if (!before?.newest_time_s && hasData) refresh("alerts", "bill");
  if (changed("newest_time_s")) refresh("feeder", "feeders");
  if (changed("alerts_firing")) refresh("alerts");
  if (changed("example_meter")) refresh("bill");
}

function throughput({ counted_ms: countedMs, now_ms: nowMs, readings }) {
  page.counts = page.counts.filter(
    ([ms, count]) => nowMs - ms <= RATE_OVER_MS && count <= readings,
  );
  page.counts.push([countedMs, readings]);
  const [firstMs, first] = page.counts[0];
  return countedMs > firstMs ? ((readings - first) * 1000) / (countedMs - firstMs) : null;
}

async function loadFeeder() {
  const id = chosenFeeder();
  const { status } = page;
  const intervalS = status.interval_s;
  const feeder = await source.get("feeders/{id}", { id }).catch((error) => {
    if (error.code !== "unknown_feeder") throw error;
    if (id !== FLEET) location.hash = "";
  });
  if (!feeder) return;
  const { latest } = feeder;
  const [errors, demand, peaks, alerts] = await Promise.all([
    source.get("feeders/{id}/series", { id, ...errorChart.query(feeder, status) }),
    source.get("feeders/{id}/series", { id, ...demandChart.query(feeder, status) }),
    source.get("feeders/{id}/peaks", { id, start: latest.time_s - DAY_S }),
    source.get("alerts", { feeder: id }),
  ]);
  if (id !== chosenFeeder()) return;
  const flagged = alerts.items.filter((alert) => isTrouble(alert.kind));
  const why = UNOBSERVED[latest.k ? "no_reference" : latest.observation];
  const cover = hasValue(errors.max_error_kw) ? "" : `The error cannot be observed: ${why}.`;
  showFeeder(feeder, status, page.firing);
  errorChart.show(errors, errorLayers(errors, errorChart.span === Infinity), flagged, cover);
  demandChart.show(demand, demandLayers(demand, feeder, intervalS));
  showPeak(peaks.items);
}

async function loadFeeders() {
  const query = { search: find("#feeders input").value.trim(), limit: page.feederLimit };
  showFeeders(await source.get("feeders", query), chosenFeeder(), source.canOpen);
}

async function loadAlerts() {
  const { status } = page;
  const [firing, resolved] = await Promise.all(
    ["firing", "resolved"].map((state) => source.get("alerts", { state, limit: page.alertLimit })),
  );
  page.firing = firing.items;
  showAlerts(firing, resolved, status.alerts_firing, source.canOpen);
  refresh("feeder", "feeders");
}

async function loadBill() {
  const input = find("#bill input");
  if (page.meter === null && page.status.example_meter !== null) {
    page.meter = page.status.example_meter;
    if (document.activeElement !== input) input.value = page.meter;
  }
  if (!source.isLive || page.meter === null) return;
  try {
    const settled = page.status.bills_settled;
    showBills((await source.get("meters/{id}/bills", { id: page.meter })).items, settled);
  } catch (error) {
    if (error.code !== "unknown_meter") throw error;
    fill(find("#bill .body"), el("p", "note", sentence(error.message)));
  }
}

// Each part's loader, and the least time between its loads.
const PARTS = {
  status: { load: loadStatus, restMs: 900 },
  feeder: { load: loadFeeder, restMs: 300 },
  feeders: { load: loadFeeders, restMs: 700 },
  alerts: { load: loadAlerts, restMs: 500 },
  bill: { load: loadBill, restMs: 900 },
};

// Requests that come during a load or the rest after it become one more load. A slow load earns a
// longer rest, so that a year of windows cannot swamp the server.
function refresh(...names) {
  for (const name of names) {
    const part = PARTS[name];
    part.wanted = true;
    if (!part.busy) keepLoading(name, part);
  }
}

async function keepLoading(name, part) {
  part.busy = true;
  while (part.wanted) {
    part.wanted = false;
    if (name !== "status" && !page.status?.newest_time_s) break;
    const startMs = performance.now();
    await part.load().catch(showFailure);
    const restMs = source.isLive ? Math.max(part.restMs, 3 * (performance.now() - startMs)) : 0;
    await new Promise((wake) => setTimeout((part.wake = wake), Math.min(restMs, 10000)));
  }
  part.busy = false;
}

// For what the user does, which should not wait out a rest.
function refreshNow(...names) {
  refresh(...names);
  for (const name of names) PARTS[name].wake?.();
}

function showFailure(error) {
  const hasData = !find("#board").hidden;
  page.status = null;
  if (error.code === "unauthorized") {
    find("#board").hidden = true;
    showState("Locked", "");
    showLogin(true);
  } else if (hasData) {
    showState("Stale", "critical", sentence(`Stale data: ${error.message}`));
  } else {
    showState("Waiting", "warning", sentence(error.message));
  }
  if (!error.code) console.error(error);
}

function onEvent(kind, data) {
  if (kind === "reset") refresh(...Object.keys(PARTS));
  if (kind === "alert" || kind === "alerts") refresh("alerts", "status");
  if (kind !== "windows") return;
  refresh("feeders", "status");
  if (data.feeders?.includes(chosenFeeder()) ?? true) refresh("feeder");
}

find("#board").addEventListener("click", ({ target }) => {
  const id = target.closest("#to-fleet") ? FLEET : target.closest("[data-feeder]")?.dataset.feeder;
  if (id === undefined) return;
  location.hash = id === FLEET ? "" : new URLSearchParams({ feeder: id });
  scrollTo({ top: 0 });
});
addEventListener("hashchange", () => refreshNow("feeder", "feeders"));
find("#feeders input").addEventListener("input", () => refreshNow("feeders"));
for (const [name, limit] of [
  ["feeders", "feederLimit"],
  ["alerts", "alertLimit"],
]) {
  find(`#${name} .more`).addEventListener("click", () => {
    page[limit] = Math.min(4 * page[limit], MOST_ITEMS);
    refreshNow(name);
  });
}
find("#bill form").addEventListener("submit", (event) => {
  event.preventDefault();
  page.meter = find("#bill input").value;
  refreshNow("bill");
});

if (source.isLive) {
  source.follow(onEvent);
  // A pipeline that has stopped sends no event to say so.
  setInterval(() => {
    if (document.hidden || !find("#login").hidden) return;
    refresh("status", "bill");
  }, HEARTBEAT_MS);
}
refresh("status");
