// Elements, numbers and times as the page shows them.
// These are plain scripts, not modules, so that the report can hold them in one file.
"use strict";

const FLEET = "*";
const DAY_S = 86400;

const find = (selector, within = document) => within.querySelector(selector);

// The only way that data reaches the page: a string child is always a text node.
function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

// Leaves equal content alone, so that a refresh does not take away focus or a selection.
function fill(parent, ...children) {
  const wanted = children.filter(Boolean).map((c) => (c instanceof Node ? c : new Text(c)));
  const present = [...parent.childNodes];
  wanted.forEach((node, index) => {
    if (!present[index]) parent.append(node);
    else if (!present[index].isEqualNode(node)) patch(present[index], node);
  });
  present.slice(wanted.length).forEach((node) => node.remove());
}

// As `fill`, for a list whose order changes. The focus stays with its asset, not with its place.
function keepingFocus(parent, ...children) {
  const held =
    parent.contains(document.activeElement) && JSON.stringify(document.activeElement.dataset);
  fill(parent, ...children);
  const again =
    held && [...parent.querySelectorAll("button")].find((b) => JSON.stringify(b.dataset) === held);
  if (again && again !== document.activeElement) again.focus({ preventScroll: true });
}

// One of a row of buttons, of which one is pressed.
function choice(label, value, isPressed) {
  const button = Object.assign(el("button", "", label), { value });
  button.setAttribute("aria-pressed", isPressed);
  return button;
}

function patch(old, node) {
  if (node instanceof Element && old.nodeName === node.nodeName) {
    for (const { name } of [...old.attributes])
      if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) {
      // The page's policy allows a style only through this property.
      if (name === "style") old.style.cssText = value;
      else old.setAttribute(name, value);
    }
    fill(old, ...node.childNodes);
  } else {
    old.replaceWith(node);
  }
}

function number(value, decimals = 0) {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const rounded = Number(value.toFixed(decimals)) + 0;
  return rounded.toLocaleString("en-US", digits).replace("-", "−");
}

const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

function powerUnit(kw) {
  const size = Math.abs(kw);
  return size >= 1e7 ? ["GW", 1e6] : size >= 1e4 ? ["MW", 1e3] : ["kW", 1];
}

// The number and the unit that suit `like`, which is a power on the same line.
function powerParts(kw, like = kw) {
  const [unit, size] = powerUnit(like);
  return [number(kw / size, Math.abs(like / size) < (size > 1 ? 1000 : 100) ? 1 : 0), unit];
}

const power = (kw, like = kw) => powerParts(kw, like).join("\u00a0");
const powerRange = (low, high) => `${powerParts(low, high)[0]} to ${power(high)}`;

function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 2 * DAY_S) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / DAY_S)} days`;
}

// Times on the utility's clock, wherever the browser is.
const clock = {
  zone: "UTC",
  withSeconds: false,

  set(zone, intervalS) {
    this.withSeconds = intervalS % 60 !== 0;
    try {
      this.zone = new Intl.DateTimeFormat("en", { timeZone: zone }) && zone;
    } catch {
      this.zone = "UTC";
    }
  },

  local(timeS) {
    return uPlot.tzDate(new Date(timeS * 1000), this.zone);
  },

  brief(timeS) {
    return uPlot.fmtDate("{WWW} {HH}:{mm}")(this.local(timeS));
  },

  show(timeS) {
    return uPlot.fmtDate(`{D} {MMM} {YYYY}, {HH}:{mm}${this.withSeconds ? ":{ss}" : ""}`)(
      this.local(timeS),
    );
  },
};

// How old a window is, if it is well behind the fleet's newest or the whole feed has stopped.
function lagText(timeS, { newest_time_s: newestS, interval_s: intervalS, state, now_ms: nowMs }) {
  const stopped = source.isLive && state === "stale";
  if (timeS === null || (newestS - timeS <= 2 * intervalS && !stopped)) return "";
  return `${duration(Math.max((stopped ? nowMs / 1000 : newestS) - timeS, 0))} old`;
}

const dateText = (iso, pattern) => uPlot.fmtDate(pattern)(new Date(`${iso}T12:00`));
const feederName = (id) => (id === FLEET ? "Whole fleet" : id);

const ALERT_TITLES = {
  bound_exceeded: "Above the upper bound",
  error_excursion: "Error beyond privacy noise",
  error_drift: "Lasting offset",
  noise_mismatch: "Noise is not as declared",
  overload: "Overload",
  coverage_low: "Meters are silent",
  feed_stalled: "Feed has stalled",
  error_unobserved: "Error cannot be observed",
  blackout: "Blackout",
  head_end_doubted: "Head end is not believed",
  loading_high: "Close to the rating",
  noisy_meter: "A meter drowns the rest",
  input_refused: "Input is being refused",
  energy_unaccounted: "Energy is unaccounted for",
};
const alertTitle = (kind) => ALERT_TITLES[kind] ?? kind;
// An overload says all that a warning of high loading does.
const troubleTitles = (kinds) =>
  kinds
    .filter((kind) => isTrouble(kind) && !(kind === "loading_high" && kinds.includes("overload")))
    .map(alertTitle);
const isTrouble = (kind) => kind !== "bound_exceeded";
