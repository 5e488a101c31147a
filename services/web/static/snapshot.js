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

const SAVED = {
  status: () => snapshot.status,
  alerts({ feeder, state, limit }) {
    if (feeder) return savedFeeder(feeder).alerts;
    return pageOf(snapshot.alerts[state].items, snapshot.alerts[state].total, limit);
  },
  feeders({ search, limit }) {
    const { items, total } = snapshot.feeders;
    const found = items.filter(({ feeder }) => feeder.toLowerCase().includes(search.toLowerCase()));
    return pageOf(found, search ? found.length : total, limit);
  },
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
fill(
  find("#footer"),
  snapshot.feeders.total > charted.size &&
    `There are charts for the whole fleet and the ${charted.size - 1} worst feeders. `,
  "This report holds no customer's bill.",
);
