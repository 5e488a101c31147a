// The list of assets and the network's tree.
"use strict";

const WARNING_LOADING = 0.9;
const ORDER_NAMES = {
  loading: "Loading",
  peak: "Coming peak",
  alerts: "Alerts",
  unaccounted: "Lost energy",
};

const percent = (share) => `${number(100 * share)}%`;
const loadingTone = (share) => (share > 1 ? "critical" : share >= WARNING_LOADING ? "warning" : "");

function feederButton(id, canOpen) {
  if (!canOpen(id)) return el("bdi", "", feederName(id));
  const button = el("button", "link", el("bdi", "", feederName(id)));
  button.dataset.feeder = id;
  return button;
}

function gauge({ loading }) {
  if (loading === null) return el("span", "note", "no rating");
  const level = el("i");
  level.style.width = `${Math.min(100, Math.round(100 * loading))}%`;
  const text = el("span", "", percent(loading));
  return el("div", `gauge ${loadingTone(loading)}`, el("span", "", level), text);
}

// A figure, with its age below it if it is not from the fleet's newest windows.
function aged(text, timeS, status) {
  const age = lagText(timeS, status);
  return [el("span", age && "old", text), age && el("small", "warning", age)];
}

function meterCount({ meters, total_meters: powered, unpowered_meters: unpowered }) {
  return powered + unpowered ? `${number(meters)}/${number(powered + unpowered)}` : "none";
}

function comingPeak({ forecast_peak_kw: kw, forecast_peak_loading: share, ...asset }, status) {
  if (kw === null) return [el("span", "note", "not yet known")];
  if (lagText(asset.load_time_s, status)) return [el("span", "note", "out of date")];
  const size = share === null ? power(kw) : percent(share);
  const when = clock.brief(asset.forecast_peak_time_s);
  return [el("span", share !== null && loadingTone(share), size), el("small", "note", when)];
}

function largestError({ latest }) {
  const kw = source.isLive ? latest.period_max_abs_error_kw : latest.max_abs_error_kw;
  if (kw === null) return [el("span", "note", "unknown")];
  return [el("span", kw > latest.threshold_kw && "warning", power(kw))];
}

function lostEnergy({ unaccounted_low_kwh: low, unaccounted_high_kwh: high, ...asset }) {
  if (low === null) return [el("span", "note", "unknown")];
  const interval = `${number(low)} to ${number(high)} in ${asset.balance_period}`;
  const size = `${number(asset.unaccounted_kwh)} kWh`;
  return [el("span", low > 0 && "warning", size), el("small", "note", interval)];
}

// The last column's title and cells, for each order.
const LAST_COLUMNS = {
  loading: ["Peak ahead", comingPeak],
  peak: ["Peak ahead", comingPeak],
  alerts: ["Largest error", largestError],
  unaccounted: ["Unaccounted", lostEnergy],
};

function showFeeders(page, order, chosen, status) {
  const [lastTitle, lastCell] = LAST_COLUMNS[order];
  const rows = page.items.map((asset) => {
    const { feeder, latest, firing, severity, load_kw: loadKw } = asset;
    const trouble = troubleTitles(firing).join(", ");
    const name = feederButton(feeder, source.canOpen);
    return el(
      "tr",
      feeder === chosen ? "chosen" : "",
      el("td", "", name, trouble && el("small", severity, trouble)),
      el("td", "number", ...aged(meterCount(latest), latest.time_s, status)),
      el(
        "td",
        "number",
        ...(loadKw === null ? [] : aged(power(loadKw), asset.load_time_s, status)),
      ),
      el("td", lagText(asset.load_time_s, status) && "old", gauge(asset)),
      el("td", "number", ...lastCell(asset, status)),
    );
  });
  fill(find("#feeders th:last-child"), lastTitle);
  keepingFocus(find("#feeders tbody"), ...rows);
  const buttons = Object.entries(ORDER_NAMES).map(([value, label]) =>
    choice(label, value, value === order),
  );
  fill(find("#feeders .spans"), ...(source.isLive ? buttons : []));
  const rest = page.total > rows.length && `${number(rows.length)} of ${number(page.total)} shown`;
  const note = rows.length ? rest : "No asset matches.";
  Object.assign(find("#feeders .empty"), { textContent: note, hidden: !note });
  find("#feeders .more").hidden = !hasMore(page);
}

// `children` has a page of assets for each parent that is unfolded.
function showNetwork(children, chosen, status) {
  const branch = (parent) => {
    const { items, total } = children.get(parent);
    const rest = total > items.length && `and ${number(total - items.length)} more`;
    return [...items.map(node), rest && el("li", "note", rest)];
  };
  const node = (asset) => {
    const { feeder, severity } = asset;
    const isOpen = children.has(feeder);
    const fold = el(asset.children ? "button" : "span", "fold link");
    if (asset.children) {
      fold.dataset.fold = feeder;
      fold.setAttribute("aria-expanded", isOpen);
      fold.setAttribute("aria-label", `What is below ${feeder}`);
    }
    const trouble = troubleTitles(asset.firing).join(", ");
    const age = lagText(asset.load_time_s, status);
    const line = el(
      "div",
      feeder === chosen ? "chosen" : "",
      fold,
      feederButton(feeder, source.canOpen),
      el("small", trouble ? severity : "warning", [trouble, age].filter(Boolean).join(", ")),
      el("span", age && "old", gauge(asset)),
    );
    return el("li", "", line, isOpen && el("ul", "", ...branch(feeder)));
  };
  keepingFocus(find("#network ul"), ...branch(FLEET));
}
