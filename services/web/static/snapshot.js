// The report's source of data: replies of the API that were saved in the page.
"use strict";

const snapshot = JSON.parse(find("#snapshot").textContent);
const charted = new Map(snapshot.charted.map((one) => [one.feeder.feeder, one]));

function savedFeeder(id) {
  if (charted.has(id)) return charted.get(id);
  throw Object.assign(new Error("this report has no charts for it"), { code: "unknown_feeder" });
}

function pageOf(items, total, limit) {
  return { items: items.slice(0, limit), total, next: items.length > limit };
}

// From the finest saved series that reaches back to `start`. The first has every window.
function savedSeries({ id, start = -Infinity, end = Infinity }) {
  const all = savedFeeder(id).series;
  const series = all.findLast((one) => one.time_s[0] <= start) ?? all[0];
  const wanted = (_, row) => series.time_s[row] >= start && series.time_s[row] < end;
  const cut = ([name, column]) => [name, Array.isArray(column) ? column.filter(wanted) : column];
  return Object.fromEntries(Object.entries(series).map(cut));
}

const told = [...snapshot.alerts.firing.items, ...snapshot.alerts.resolved.items];
const worstAlert = ["critical", "warning"].flatMap((level) =>
  told.filter((a) => a.severity === level),
)[0];

const SAVED = {
  status: () => ({ ...snapshot.status, run: snapshot.run, worstAlert }),
  alerts({ feeder, state, limit }) {
    if (feeder) return savedFeeder(feeder).alerts;
    return pageOf(snapshot.alerts[state].items, snapshot.alerts[state].total, limit);
  },
  feeders({ search, parent, limit }) {
    const { items, total } = snapshot.feeders;
    const named = items.filter(({ feeder }) => feeder.toLowerCase().includes(search.toLowerCase()));
    const found = named.filter((one) => parent === undefined || one.parent === parent);
    return pageOf(found, search || parent ? found.length : total, limit);
  },
  "feeders/{id}/forecast": () => ({ items: [] }),
  "feeders/{id}": ({ id }) => savedFeeder(id).feeder,
  "feeders/{id}/series": savedSeries,
  "feeders/{id}/peaks": ({ id }) => savedFeeder(id).peaks,
};

const source = {
  isLive: false,
  canOpen: (id) => charted.has(id),
  get: async (route, parameters) => SAVED[route](parameters),
};

document.body.classList.add("report");
find("#bill").hidden = true;
fill(find("#tile-error h2"), "Running maximum error, whole run");
fill(find("#tile-demand h2"), "Load in the last window, with losses");
fill(
  find("#footer"),
  snapshot.feeders.total > charted.size &&
    `There are charts for the whole fleet and the ${charted.size - 1} worst feeders. `,
  "This report holds no customer's bill.",
);
