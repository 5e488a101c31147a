// Everything on the page but the charts. Each function shows one reply of the API.
"use strict";

const MOST_ITEMS = 1000;
const UNOBSERVED = {
  no_reference: "a feeder's measured total (reference) has not arrived",
  other_meters: "too few of the meters that the measured total covers have reported",
};

const hasMore = (page) => page.next && page.items.length < MOST_ITEMS;

function showState(label, tone, banner = "") {
  const pill = find("#state");
  fill(pill, label);
  pill.className = `pill ${tone}`;
  Object.assign(find("#banner"), { className: tone, hidden: !banner });
  fill(find("#banner"), banner);
  document.body.classList.toggle("stale", tone === "critical");
  document.title = banner ? `${label} · hushmeter` : "hushmeter";
}

function showTile(name, [figure, unit], note, tone = "") {
  const tile = find(`#tile-${name}`);
  fill(find(".figure", tile), el("span", tone, figure), unit && el("small", "", unit));
  fill(find(".note", tile), note);
}

function verdict({ feeder, latest, firing, severity, drift_kw: driftKw }, status, alertsFiring) {
  // The fleet's figures can be current while one feeder's are not.
  if (status.newest_time_s - latest.time_s > 2 * status.interval_s) {
    return [
      `Stale data: this feeder has sent nothing since ${clock.show(latest.time_s)}.`,
      "critical",
    ];
  }
  const trouble = firing.filter(isTrouble);
  const causes = "look for theft, unmetered load or a bad meter";
  const drift = driftKw === null ? "" : ` of about ${power(driftKw)}: ${causes}`;
  const titles = trouble.map((kind) => alertTitle(kind) + (kind === "error_drift" ? drift : ""));
  if (titles.length) return [`${titles.join(". ")}.`, severity];
  const where = new Set(alertsFiring.filter((a) => isTrouble(a.kind)).map((a) => a.feeder));
  where.delete(FLEET);
  if (feeder === FLEET && where.size) {
    const which = where.size === 1 ? [...where][0] : "several feeders";
    return [`There are alerts on ${which}.`, "warning"];
  }
  if (latest.k === 0)
    return [`The error cannot be observed: ${UNOBSERVED[latest.observation]}.`, ""];
  if (latest.observation !== "observed") {
    return [`The newest error cannot be observed: ${UNOBSERVED[latest.observation]}.`, ""];
  }
  if (latest.period_max_abs_error_kw > latest.threshold_kw) {
    const worst = power(latest.period_max_abs_error_kw);
    return [`Recent errors are within privacy noise, but one this period reached ${worst}.`, ""];
  }
  const reasons = latest.error_kind === "exact" ? "noise explains" : "noise and missing meters explain";
  return [`Recent errors are no more than privacy ${reasons}.`, "good"];
}

function showFeeder(feeder, status, alertsFiring) {
  const { latest } = feeder;
  fill(find("#title"), feederName(feeder.feeder));
  find("#to-fleet").hidden = feeder.feeder === FLEET;
  const [text, tone] = verdict(feeder, status, alertsFiring);
  find("#verdict").className = tone;
  fill(find("#verdict"), text);
  if (latest.period_k === 0) {
    showTile(
      "error",
      ["Unknown"],
      `noise is within ±${power(latest.noise_band_kw)} 95% of the time`,
    );
  } else {
    const bounds = powerRange(latest.period_bound_lower_kw, latest.period_bound_upper_kw);
    const note = `bounds ${bounds} after K\u00a0=\u00a0${counted(latest.period_k, "window")}`;
    const ever = latest.k > latest.period_k ? `; ${power(latest.max_error_kw)} since the start` : "";
    showTile("error", powerParts(latest.period_max_error_kw), note + ever);
  }
  const band = powerRange(latest.total_low_kw, latest.total_high_kw);
  showTile("demand", powerParts(latest.total_kw), `estimated; 95% band ${band}`);
  showTile(
    "meters",
    [number(latest.meters), `of ${number(latest.total_meters)}`],
    `their noise sums to ±${power(latest.noise_band_kw)} (95%)`,
    feeder.firing.includes("coverage_low") ? "warning" : "",
  );
}

function showPeak(peaks) {
  const peak = peaks.findLast((day) => day.windows >= day.expected_windows) ?? peaks.at(-1);
  if (!peak) return fill(find("#peak"));
  const which = peak.windows < peak.expected_windows ? "Peak so far" : "Peak";
  const band = powerRange(peak.peak_low_kw, peak.peak_high_kw);
  const day = dateText(peak.day, "{D} {MMM}");
  fill(find("#peak"), `${which} on ${day}: ${power(peak.peak_kw)} (95% interval ${band}).`);
}

function feederButton(id, canOpen) {
  if (!canOpen(id)) return el("bdi", "", feederName(id));
  const button = el("button", "link", el("bdi", "", feederName(id)));
  button.dataset.feeder = id;
  return button;
}

function showAlerts(firing, resolved, countsByKind, canOpen) {
  const alerts = [...firing.items, ...resolved.items];
  const item = (alert) => {
    const open = alert.state === "firing";
    const pill = el("span", "pill", open ? alert.severity : alert.state);
    const when = ` · ${open ? "since " : ""}${clock.show(Date.parse(alert.time) / 1000)}`;
    return el(
      "li",
      `${alert.severity} ${alert.state}`,
      el("div", "", el("b", "", alertTitle(alert.kind)), pill),
      el("p", "", alert.message),
      el("p", "note", feederButton(alert.feeder, canOpen), when),
    );
  };
  const serious = alerts.filter((alert) => isTrouble(alert.kind));
  const folded = alerts.filter((alert) => !isTrouble(alert.kind));
  fill(find("#alerts ol"), ...serious.map(item));
  fill(find("#alerts details ol"), ...folded.map(item));
  fill(find("#alerts summary"), counted(folded.length, "notice"));
  find("#alerts details").hidden = !folded.length;
  find("#alerts .empty").hidden = serious.length > 0;
  find("#alerts .more").hidden = ![firing, resolved].some(hasMore);

  const trouble = Object.entries(countsByKind).filter(([kind]) => isTrouble(kind));
  const count = trouble.reduce((sum, [, some]) => sum + some, 0);
  const notices = countsByKind.bound_exceeded;
  const kinds =
    trouble.map(([kind]) => alertTitle(kind).toLowerCase()).join(", ") || "all is quiet";
  const note = notices ? `${kinds}; also ${counted(notices, "notice")}` : kinds;
  const tone = !count ? "good" : alerts[0]?.severity === "critical" ? "critical" : "warning";
  fill(find("#alerts .count"), `${number(count)} firing`);
  showTile("alerts", [number(count), "in the whole fleet"], note, tone);
}

function gauge({ period_max_abs_error_kw: worst, threshold_kw: threshold }) {
  if (worst === null || !threshold) return el("span", "note", "cannot be observed");
  const share = worst / threshold;
  const level = el("i");
  level.style.width = `${Math.min(100, Math.round(100 * share))}%`;
  const text = el("span", "", `${number(100 * share)}%`);
  return el("div", share > 1 ? "gauge warning" : "gauge", el("span", "", level), text);
}

function showFeeders(page, chosen, canOpen) {
  const rows = page.items.map(({ feeder, latest, firing, severity }) => {
    const trouble = firing.filter(isTrouble).map(alertTitle).join(", ");
    return el(
      "tr",
      feeder === chosen ? "chosen" : "",
      el("td", "", feederButton(feeder, canOpen), trouble && el("small", severity, trouble)),
      el("td", "number", `${number(latest.meters)}/${number(latest.total_meters)}`),
      el("td", "number", power(latest.total_kw)),
      el("td", "", gauge(latest)),
    );
  });
  fill(find("#feeders tbody"), ...rows);
  const rest = page.total > rows.length && `${number(rows.length)} of ${number(page.total)} shown`;
  const note = rows.length ? rest : "No feeder matches.";
  Object.assign(find("#feeders .empty"), { textContent: note, hidden: !note });
  find("#feeders .more").hidden = !hasMore(page);
}

const BILL_FLAGS = {
  disagrees: "The readings and the settlement differ by more than noise and gaps explain.",
  partial_settlement: "The settlement does not match the time in service, so it is not used.",
  export_unsettled: "Until the meter settles, any export is credited at the import price.",
  late_terms: "Some readings came before new tariff terms, and keep their old price.",
  read_after_retirement: "The meter has reported since it was retired.",
};

function showBills(bills, upToDate) {
  const amount = (text, low, high) =>
    el("p", "figure", text, el("small", "", low === high ? "" : `95% interval ${low} to ${high}`));
  const articles = [...bills].reverse().map((bill) => {
    const missing = bill.readings_missing;
    const kwh = [bill.energy_kwh, bill.energy_low_kwh, bill.energy_high_kwh];
    const [energy, low, high] = kwh.map((value) => value !== null && number(value, 1));
    const cost = bill.cost !== null && `${bill.cost} ${bill.currency ?? ""}`;
    const gap =
      upToDate || bill.final
        ? el("p", "warning", `Not billed: ${counted(missing, "missing reading")}.`)
        : el("p", "note", `Not billed yet: ${counted(missing, "reading")} on the way or missing.`);
    const facts = [
      dateText(`${bill.period}-01`, "{MMMM} {YYYY}"),
      `${number(bill.readings)} of ${counted(bill.readings_expected, "reading")}`,
      `from ${bill.basis.replace("_", " ")}`,
      bill.final ? "final" : "can still change",
    ];
    return el(
      "article",
      "",
      el("p", "note", facts.join(" · ")),
      energy && amount(`${energy} kWh`, low, high),
      cost && amount(cost, bill.cost_low, bill.cost_high),
      missing > 0 && gap,
      ...bill.flags.map((flag) => el("p", "warning", BILL_FLAGS[flag] ?? flag)),
      bill.readings_unpriced > 0 &&
        el(
          "p",
          "warning",
          `The tariff has no price for ${counted(bill.readings_unpriced, "reading")}.`,
        ),
    );
  });
  fill(find("#bill .body"), ...articles);
}

// `rate` is readings a second: null until it is known, and undefined in a report.
function showPipeline(status, rate) {
  const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);
  const parts = (counts) =>
    Object.entries(counts)
      .filter(([, count]) => count)
      .map(([name, count]) => `${name} ${number(count)}`)
      .join(", ");
  const { lag_records: lag, rejected, alerts_undelivered: undelivered } = status;
  const facts = [
    ["Readings", status.readings, `from ${counted(status.meters, "meter")}`],
    rate !== undefined && ["Throughput", rate, "readings a second"],
    rate !== undefined && ["Backlog", sum(lag), parts(lag) || "Kafka records unread"],
    ["Duplicates", status.duplicates, "counted only once"],
    ["Late", status.late, "revised a closed window"],
    ["Rejected", sum(rejected), parts(rejected) || "could not be used", sum(rejected) && "warning"],
    undelivered && ["Undelivered", undelivered, "alert messages", "warning"],
  ];
  const cells = facts.filter(Boolean).map(([name, count, note, tone]) => {
    const value = el("dd", tone, count === null ? "–" : number(count), el("small", "", note));
    return el("div", "", el("dt", "", name), value);
  });
  fill(find("#pipeline dl"), ...cells);
}
