// Everything on the page but the charts. Each function shows one reply of the API.
"use strict";

const MOST_ITEMS = 1000;
const UNOBSERVED = {
  no_reference: "a feeder's measured total (reference) has not arrived",
  other_meters: "too few of the meters that the measured total covers have reported",
  reference_doubted: "the head end is not believed",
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

function verdict({ feeder, latest, firing, severity }, status, alertsFiring) {
  const trouble = firing.filter(isTrouble);
  const own = alertsFiring.find((alert) => alert.feeder === feeder && isTrouble(alert.kind));
  const titles = troubleTitles(firing)
    .map((title) => `${title}.`)
    .join(" ");
  // The fleet's figures can be current while one feeder's are not.
  if (status.newest_time_s - latest.time_s > 2 * status.interval_s) {
    return [`${titles} Nothing has come from here since ${clock.show(latest.time_s)}.`, "critical"];
  }
  if (trouble.length) return [trouble.length === 1 && own ? own.message : titles, severity];
  const others = alertsFiring.filter((alert) => isTrouble(alert.kind));
  if (feeder === FLEET && others.length) {
    const isAlone = others.every((alert) => alert.feeder === others[0].feeder);
    const rest = isAlone ? "" : ", and alerts elsewhere too";
    return [`${alertTitle(others[0].kind)} on ${others[0].feeder}${rest}.`, others[0].severity];
  }
  if (!source.isLive && status.worstAlert && [FLEET, status.worstAlert.feeder].includes(feeder)) {
    const { kind, feeder: where, time } = status.worstAlert;
    const when = clock.show(Date.parse(time) / 1000);
    return [`${alertTitle(kind)} on ${feederName(where)}, from ${when}.`, "warning"];
  }
  if (!latest.total_meters) return ["This asset has a head end and no smart meters.", ""];
  if (latest.k === 0)
    return [`The error cannot be observed: ${UNOBSERVED[latest.observation]}.`, ""];
  if (latest.observation !== "observed") {
    return [`The newest error cannot be observed: ${UNOBSERVED[latest.observation]}.`, ""];
  }
  const worstKw = source.isLive ? latest.period_max_abs_error_kw : latest.max_abs_error_kw;
  if (worstKw > latest.threshold_kw) {
    const when = source.isLive ? "this period" : "in this run";
    return [
      `Recent errors are within privacy noise, but one ${when} reached ${power(worstKw)}.`,
      "",
    ];
  }
  const reasons =
    latest.error_kind === "exact" ? "noise explains" : "noise and missing meters explain";
  return [`Recent errors are no more than privacy ${reasons}.`, "good"];
}

function showHeading(id, parent, text = "", tone = "") {
  fill(find("#title"), feederName(id));
  const up = [...new Set([parent, FLEET])].filter((one) => one && id !== FLEET);
  fill(find("#up"), ...up.map((one) => feederButton(one, source.canOpen)));
  find("#verdict").className = tone;
  fill(find("#verdict"), text);
}

function showFeeder(feeder, status, alertsFiring) {
  const { latest } = feeder;
  showHeading(feeder.feeder, feeder.parent, ...verdict(feeder, status, alertsFiring));
  const dated = (note, timeS) => [lagText(timeS, status), note].filter(Boolean).join("; ");
  showBalance(feeder);
  showErrorTile(latest, (note) => dated(note, latest.time_s));
  showLoadTile(feeder, (note) => dated(note, feeder.load_time_s));
  const homes = latest.total_meters + latest.unpowered_meters;
  const dark =
    latest.unpowered_meters && `${counted(latest.unpowered_meters, "home")} without power`;
  const noise = latest.meters && `their noise sums to ±${power(latest.noise_band_kw)} (95%)`;
  const isLow = dark || feeder.firing.includes("coverage_low");
  const counts = [number(latest.meters), `of ${number(homes)}`];
  showTile("meters", counts, dated(dark || noise || "", latest.time_s), isLow ? "warning" : "");
  find(".tiles").classList.toggle("old", Boolean(lagText(latest.time_s, status)));
}

function showBalance({ balance_period: period, unaccounted_kwh: kwh, ...feeder }) {
  const interval = () =>
    `${number(feeder.unaccounted_low_kwh)} to ${number(feeder.unaccounted_high_kwh)}`;
  const text =
    period && `Unaccounted in ${period}: ${number(kwh)} kWh (95% interval ${interval()}).`;
  fill(find("#balance"), text);
}

// A report is of a whole run, and the live page of the current billing period.
function showErrorTile(latest, dated) {
  const of = (name) => latest[source.isLive ? `period_${name}` : name];
  if (of("k") === 0) {
    const noise = `noise is within ±${power(latest.noise_band_kw)} 95% of the time`;
    return showTile("error", ["Unknown"], dated(latest.meters ? noise : "no meter has reported"));
  }
  const side = of("max_error_kw") > of("bound_upper_kw") ? "above" : "within";
  const bound = `${side} the bound of ${power(of("bound_upper_kw"))}`;
  const ever = latest.k > of("k") ? `; ${power(latest.max_error_kw)} since the start` : "";
  const note = `${bound} after K\u00a0=\u00a0${counted(of("k"), "window")}${ever}`;
  showTile("error", powerParts(of("max_error_kw")), dated(note));
}

function showLoadTile({ latest, loading, load_kw: loadKw, ...feeder }, dated) {
  if (loadKw === null) return showTile("demand", ["Unknown"], "");
  const [figure, unit] = powerParts(loadKw);
  const share = loading === null ? "" : `, ${percent(loading)} of ${power(feeder.rating_kw)}`;
  const isMeasured = feeder.load_source === "reference" || latest.load_kw === null;
  const how = isMeasured
    ? "measured"
    : `estimated; 95% band ${powerRange(latest.load_low_kw, latest.load_high_kw)}`;
  showTile(
    "demand",
    [figure, unit + share],
    dated(how),
    loading === null ? "" : loadingTone(loading),
  );
}

// Of the last two days; or in a report, of the highest.
function showPeak({ items, hours_above_rating: hours }) {
  const texts = items.slice(-2).map((day, index, days) => {
    const isOver = index < days.length - 1 || day.windows >= day.expected_windows || !source.isLive;
    const gaps = isOver && day.expected_windows - day.windows;
    const notes = [
      day.source === "meters" && `95% interval ${powerRange(day.peak_low_kw, day.peak_high_kw)}`,
      gaps > 0 && `${counted(gaps, "window")} missing`,
      day.export_peak_kw !== null && `export ${power(day.export_peak_kw)}`,
    ].filter(Boolean);
    const when = `${isOver ? "" : " so far"} on ${dateText(day.day, "{D} {MMM}")}`;
    return `Peak${when}: ${power(day.peak_kw)}${notes.length ? ` (${notes.join("; ")})` : ""}.`;
  });
  const span = source.isLive ? "on these days" : "in all";
  const above = hours > 0 && `Above the rating for ${number(hours, 1)} h ${span}.`;
  fill(find("#peak"), [...texts, above].filter(Boolean).join(" "));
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
  keepingFocus(find("#alerts ol"), ...serious.map(item));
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

const BILL_FLAGS = {
  disagrees: "The readings and the settlement differ by more than noise and gaps explain.",
  partial_settlement: "The settlement does not match the time in service, so it is not used.",
  export_unsettled: "Until the meter settles, any export is credited at the import price.",
  late_terms: "Some readings came before new tariff terms, and keep their old price.",
  read_after_retirement: "The meter has reported since it was retired.",
  noisy_readings: "The meter has not settled, so the amounts hold its privacy noise.",
  noisy_settlement: "The settlement holds privacy noise.",
  split_estimated: "How the energy fell among the prices is estimated.",
  guessed_readings: "The meter had to guess some readings, as across a gap in its samples.",
  unset_clock: "These readings are dated 2000, so the meter had probably lost its time.",
  second_settlement: "The meter has sent another settlement that differs. The first is used.",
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
      `${bill.quality}, from ${bill.basis.replace("_", " ")}`,
      bill.final ? "final" : "can still change",
    ];
    return el(
      "article",
      "",
      el("p", "note", el("b", "", el("bdi", "", bill.meter)), ` · ${facts.join(" · ")}`),
      energy && amount(`${energy} kWh`, low, high),
      cost && amount(cost, bill.cost_low, bill.cost_high),
      missing > 0 && gap,
      ...bill.flags
        .filter((flag) => !["missing_readings", "unpriced_readings"].includes(flag))
        .map((flag) => el("p", "warning", BILL_FLAGS[flag] ?? flag)),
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
  const { lag_records: lag, rejected, alerts_undelivered: undelivered, run } = status;
  const facts = [
    ["Readings", status.readings, `from ${counted(status.meters, "meter")}`],
    rate !== undefined && ["Throughput", rate, "readings a second"],
    rate !== undefined && ["Backlog", sum(lag), parts(lag) || "Kafka records unread"],
    ["Duplicates", status.duplicates, "counted only once"],
    ["Late", status.late, "revised a closed window"],
    ["Rejected", sum(rejected), parts(rejected) || "could not be used", sum(rejected) && "warning"],
    undelivered && ["Undelivered", undelivered, "alert messages", "warning"],
    status.alerts_refused && ["Refused", status.alerts_refused, "alert messages, lost", "critical"],
    run && ["Energy", run.energy_kwh, `kWh billed, for a true ${number(run.true_energy_kwh)}`],
    run && ["Privacy", `ε = ${number(run.epsilon, 2)}`, `for a change of ${run.adjacency_kw} kW`],
  ];
  const cells = facts.filter(Boolean).map(([name, count, note, tone]) => {
    const figure = typeof count === "number" ? number(count) : (count ?? "–");
    const value = el("dd", tone, figure, el("small", "", note));
    return el("div", "", el("dt", "", name), value);
  });
  fill(find("#pipeline dl"), ...cells);
}
