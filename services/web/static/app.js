// Keeps the page up to date from `source`: the live API, or a report's snapshot.
"use strict";

const PAGE_SIZE = 25;
const TREE_SIZE = 100;
const HEARTBEAT_MS = 2000;
const RATE_OVER_MS = 10000;

const page = {
  status: null,
  counts: [],
  firing: [],
  alertLimit: PAGE_SIZE,
  feederLimit: PAGE_SIZE,
  meter: null,
  // Null until the first list shows whether any asset has a rating.
  order: null,
  unfolded: new Set([FLEET]),
  // The asset whose figures are on the page.
  shown: null,
};
const errorChart = new Chart(find("#error-chart"), "Error", null, () => saveSpan("error"));
const demandChart = new Chart(find("#demand-chart"), "Power", null, () => saveSpan("load"));
// Each chart by its name in a link, and its span where the link gives none. A report is of one run,
// so it opens on all of it.
const CHARTS = {
  error: [errorChart, source.isLive ? PERIOD : Infinity],
  load: [demandChart, source.isLive ? null : Infinity],
};

const link = () => new URLSearchParams(location.hash.slice(1));
const chosenFeeder = () => link().get("feeder") ?? FLEET;
const sentence = (text) =>
  `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;

function saveSpan(name) {
  const parts = link();
  parts.set(name, CHARTS[name][0].spanText);
  history.replaceState(null, "", `#${parts}`);
  refreshNow("feeder");
}

// Another asset's figures must not stay under the new name while its own are on their way.
function followLink() {
  for (const [name, [chart, usual]] of Object.entries(CHARTS))
    chart.readSpan(link().get(name), usual);
  if (page.shown !== chosenFeeder()) showNothing("");
  arrange();
}

function showNothing(why) {
  page.shown = null;
  showHeading(chosenFeeder(), null, why, "warning");
  find("#board").classList.add("blank");
}

// The whole fleet's page opens on what is closest to its limit, if any limit is known.
function arrange() {
  find("#board").classList.toggle("overview", Boolean(page.hasRatings) && chosenFeeder() === FLEET);
}

async function loadStatus() {
  const status = await source.get("status");
  // With head ends and no meters yet, there are assets but no window of the fleet.
  status.newest_time_s ??=
    (await source.get("feeders", { limit: 1, search: "" })).items[0]?.latest.time_s ?? null;
  const [before, hasData] = [page.status, status.newest_time_s !== null];
  page.status = status;
  clock.set(status.timezone, status.interval_s);
  const newest = hasData && `${clock.show(status.newest_time_s)} ${clock.zone}`;
  fill(find("#clock"), newest && `Data to ${newest}`);
  if (!source.isLive) {
    showState("Report", "info", hasData ? "" : "No window closed, so there is nothing to chart.");
  } else {
    showState(...stateOf(status));
  }
  if (source.isLive) showLogin(false);
  showPipeline(status, source.isLive ? throughput(status) : undefined);
  find("#board").hidden = find("#search").hidden = !hasData;
  // Events bring the news sooner. This covers the first load, and a proxy that holds events back.
  const changed = (name) => JSON.stringify(before?.[name]) !== JSON.stringify(status[name]);
  if (!before?.newest_time_s && hasData) refresh("alerts");
  if (changed("newest_time_s") || status.state === "stale") refresh("feeder", "feeders", "network");
  if (changed("alerts_firing")) refresh("alerts");
}

// The mark's label and tone, and the banner.
function stateOf({ state, reason, feeder_file_problem: problem, ...status }) {
  const file = problem ? ` The last good feeder file is still in force. ${sentence(problem)}` : "";
  if (state === "stale") return ["Stale", "critical", `Stale data: ${reason}.${file}`];
  if (state === "live") return ["Live", file ? "warning" : "good", file];
  const isPast = status.now_ms / 1000 - status.newest_time_s > DAY_S;
  const isComing = status.now_ms - status.newest_written_ms < 15000;
  if (state === "catching_up" && isPast && isComing) return ["Replay of past data", "info", file];
  const label = { idle: "Idle", waiting: "Waiting", catching_up: "Catching up" }[state];
  return [label, state === "idle" ? "info" : "warning", `${label}: ${reason}.${file}`];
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
    if (id === chosenFeeder())
      showNothing(id === FLEET ? "No meter has reported yet." : sentence(error.message));
  });
  if (!feeder) return;
  const { latest } = feeder;
  const [errors, demand, forecast, peaks, alerts] = await Promise.all([
    source.get("feeders/{id}/series", { id, ...errorChart.query(feeder, status) }),
    source.get("feeders/{id}/series", { id, ...demandChart.query(feeder, status) }),
    source.get("feeders/{id}/forecast", { id }),
    source.get("feeders/{id}/peaks", { id, start: latest.time_s - DAY_S }),
    source.get("alerts", { feeder: feeder.feeder }),
  ]);
  if (id !== chosenFeeder()) return;
  const flagged = alerts.items.filter((alert) => isTrouble(alert.kind));
  const why = latest.total_meters
    ? UNOBSERVED[latest.k ? "no_reference" : latest.observation]
    : "there are no meters";
  const cover = hasValue(errors.max_error_kw) ? "" : `The error cannot be observed: ${why}.`;
  page.shown = id;
  find("#board").classList.remove("blank");
  find("#board").classList.toggle("rated", feeder.rating_kw !== null);
  showFeeder(feeder, status, page.firing);
  errorChart.show(errors, errorLayers(errors, errorChart.span === Infinity), flagged, cover);
  // The forecast reaches no further ahead than the span reaches back, and a zoom has none.
  const reachS = Array.isArray(demandChart.span) ? 0 : demandChart.span || DAY_S;
  const load = withForecast(
    demand,
    forecast.items.filter((one) => one.time_s <= latest.time_s + reachS),
  );
  demandChart.show(load, demandLayers(load, feeder, intervalS));
  showPeak(peaks);
}

async function loadFeeders() {
  const { status } = page;
  if (page.order === null) {
    const [first] = (await source.get("feeders", { search: "", order: "loading", limit: 1 })).items;
    page.hasRatings = source.isLive && Boolean(first?.rating_kw);
    page.order = page.hasRatings ? "loading" : "alerts";
    arrange();
  }
  const { order, feederLimit: limit } = page;
  const found = await source.get("feeders", { search: find("#search").value.trim(), order, limit });
  showFeeders(found, order, chosenFeeder(), status);
}

async function loadNetwork() {
  const { status } = page;
  const below = (parent) =>
    source.get("feeders", { parent, search: "", order: "loading", limit: TREE_SIZE });
  const pages = await Promise.all([...page.unfolded].map(async (id) => [id, await below(id)]));
  showNetwork(new Map(pages), chosenFeeder(), status);
}

async function loadAlerts() {
  const { status } = page;
  const [firing, resolved] = await Promise.all(
    ["firing", "resolved"].map((state) => source.get("alerts", { state, limit: page.alertLimit })),
  );
  page.firing = firing.items;
  showAlerts(firing, resolved, status.alerts_firing, source.canOpen);
  refresh("feeder", "feeders", "network");
}

async function loadBill() {
  const { meter, status } = page;
  if (meter === null) return;
  const reply = await source.get("meters/{id}/bills", { id: meter }).catch((error) => ({ error }));
  if (meter !== page.meter) return;
  if (reply.error) return fill(find("#bill .body"), el("p", "note", sentence(reply.error.message)));
  showBills(reply.items, status.bills_settled);
}

// Each part's loader, and the least time between its loads.
const PARTS = {
  status: { load: loadStatus, restMs: 900 },
  feeder: { load: loadFeeder, restMs: 300 },
  feeders: { load: loadFeeders, restMs: 700 },
  network: { load: loadNetwork, restMs: 3000 },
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
  // Only a refusal says anything about the token.
  if (source.isLive) showLogin(error.code === "unauthorized");
  if (error.code === "unauthorized") {
    find("#board").hidden = find("#search").hidden = true;
    showState("Locked", "");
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
  refresh("feeders", "network", "status");
  if (data.feeders?.includes(chosenFeeder()) ?? true) refresh("feeder");
}

find("#board").addEventListener("click", ({ target }) => {
  const { feeder, fold } = target.closest("button")?.dataset ?? {};
  if (fold !== undefined) {
    if (!page.unfolded.delete(fold)) page.unfolded.add(fold);
    refreshNow("network");
  } else if (feeder !== undefined) {
    const parts = link();
    if (feeder === FLEET) parts.delete("feeder");
    else parts.set("feeder", feeder);
    location.hash = parts;
    scrollTo({ top: 0 });
  }
});
addEventListener("hashchange", () => {
  followLink();
  refreshNow("feeder", "feeders", "network");
});
find("#feeders .spans").addEventListener("click", ({ target }) => {
  page.order = target.value || page.order;
  refreshNow("feeders");
});
find("#search").addEventListener("input", () => {
  find("#feeders").scrollIntoView({ block: "nearest" });
  refreshNow("feeders");
});
find("#search").addEventListener("keydown", ({ key }) => {
  if (key === "ArrowDown" || key === "Enter")
    setTimeout(() => find("#feeders tbody button")?.focus());
});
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
  fill(find("#bill .body"), el("p", "note", "Looking it up."));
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
followLink();
refresh("status");
