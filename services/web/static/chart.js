// A chart card: its time span, plot, legend and tooltip.
"use strict";

// The span from the start of the billing period, in place of a number of seconds.
const PERIOD = 0;
const SPANS = [
  ["5 min", 300],
  ["Hour", 3600],
  ["2 days", 2 * DAY_S],
  ["Week", 7 * DAY_S],
  ["Billing period", PERIOD],
  ["Month", 31 * DAY_S],
  ["All", Infinity],
];
const FEWEST_WINDOWS = 48;

function timeTicks(_, ticks, _axis, _space, stepS) {
  return ticks.map((timeS) => {
    const time = clock.local(timeS);
    const midnight = time.getHours() + time.getMinutes() + time.getSeconds() === 0;
    const ofDay = stepS < 60 ? "{HH}:{mm}:{ss}" : "{HH}:{mm}";
    const date = stepS < 28 * DAY_S ? "{D} {MMM}" : "{MMM} {YYYY}";
    return uPlot.fmtDate(midnight || stepS >= DAY_S ? date : ofDay)(time);
  });
}

const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

function color(name, opacity = 1) {
  const hex = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  return (
    hex +
    Math.round(opacity * 255)
      .toString(16)
      .padStart(2, "0")
  );
}

function swatch(layer) {
  const node = el("span", `swatch ${layer.fill ? "area" : layer.dashed ? "dashed" : ""}`);
  node.style.color = color(layer.color, layer.fill ? Math.max(layer.fill, 0.35) : 1);
  return node;
}

class Chart {
  // `span` is a number of seconds up to the newest window, PERIOD, a [start, end] pair, or null for
  // the shortest choice. `onSpan` is called when the user changes it.
  constructor(card, quantity, span, onSpan) {
    Object.assign(this, { card, quantity, span, onSpan, plot: null, layers: [], alerts: [] });
    this.box = find(".plot", card);
    find(".spans", card).addEventListener("click", ({ target }) => {
      if (target.value) this.choose(Number(target.value));
    });
    new ResizeObserver(() => this.draw()).observe(this.box);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.draw());
  }

  choose(span) {
    this.span = span;
    this.onSpan();
  }

  // The span as a link holds it, and back. Text that is no span gives `fallback`.
  get spanText() {
    return [this.span].flat().join("-");
  }

  readSpan(text, fallback) {
    const parts = (text ?? "").split("-").map((part) => (part ? Number(part) : NaN));
    this.span = parts.some(Number.isNaN)
      ? fallback
      : parts.length > 1
        ? parts.slice(0, 2)
        : parts[0];
  }

  // The parameters of the series to fetch.
  query(feeder, status) {
    const shortestS = FEWEST_WINDOWS * status.interval_s;
    const choices = SPANS.filter(([, seconds]) => seconds === PERIOD || seconds >= shortestS);
    this.span ??= choices[0][1];
    const buttons = choices.map(([label, seconds]) =>
      choice(label, seconds, seconds === this.span),
    );
    fill(find(".spans", this.card), ...buttons);
    const points = Math.round(Math.min(Math.max(this.box.clientWidth, 300), 1500));
    const fromS = this.span === PERIOD ? status.period_start_s : feeder.latest.time_s - this.span;
    const [start, end] = Array.isArray(this.span) ? this.span : [fromS];
    return { points, start: start > feeder.first_time_s ? start : undefined, end };
  }

  // `alerts` are flagged on the time axis, and `cover` is a message to lay over the plot.
  show(series, layers, alerts = [], cover = "") {
    Object.assign(this, { series, layers, alerts });
    const message = series.time_s.length ? cover : "There are no windows in this span.";
    Object.assign(find(".cover", this.card), { textContent: message, hidden: !message });
    this.draw();
  }

  draw() {
    const size = { width: this.box.clientWidth, height: this.box.clientHeight };
    if (!this.series || !size.width) return;
    const labelled = this.layers.filter((layer) => layer.label).reverse();
    fill(find(".legend", this.card), ...labelled.map((l) => el("li", "", swatch(l), l.label)));
    const data = this.dataWithGaps();
    const extremes = data.slice(1).flatMap((column) => [Math.min(...column), Math.max(...column)]);
    this.unit = powerUnit(Math.max(0, ...extremes.map(Math.abs)));
    const layout = this.layers.map((layer) => [layer.label, layer.columns.length]);
    const look = JSON.stringify([layout, size, rem(), color("text"), clock.zone, this.unit]);
    if (look === this.look) return this.plot.setData(data);
    this.look = look;
    this.plot?.destroy();
    this.plot = new uPlot(this.options(size), data, this.box);
    this.tip = Object.assign(el("div", "tip"), { hidden: true });
    this.plot.over.append(this.tip);
  }

  // A row of nulls breaks the lines where windows are missing. `rows` leads back to the series.
  dataWithGaps() {
    const { time_s: times, bucket_s: bucketS } = this.series;
    const bucket = (row) => Math.floor(times[row] / bucketS);
    this.rows = times.flatMap((_, row) => (bucket(row + 1) - bucket(row) > 1 ? [row, -1] : [row]));
    const columns = this.layers.flatMap((layer) => layer.columns);
    return [
      this.rows.map((row, index) => times[row] ?? times[this.rows[index - 1]] + bucketS),
      ...columns.map((column) => this.rows.map((row) => column[row] ?? null)),
    ];
  }

  options(size) {
    const px = rem();
    const [unit, unitKw] = this.unit;
    const font = `${Math.round(0.85 * px)}px ${getComputedStyle(this.box).fontFamily}`;
    const axis = { font, labelFont: font, labelSize: 1.4 * px, stroke: color("soft"), gap: px / 3 };
    Object.assign(axis, { grid: { stroke: color("grid"), width: 1 }, ticks: { show: false } });
    const series = [{}];
    const bands = [];
    for (const layer of this.layers) {
      const line = {
        stroke: color(layer.color, layer.width ? 1 : 0),
        width: ((layer.width || 1) * px) / 14,
        dash: layer.dashed ? [0.5, 0.35].map((part) => part * px * devicePixelRatio) : undefined,
        pxAlign: 0,
        spanGaps: layer.joined,
        paths: layer.stepped ? uPlot.paths.stepped({ align: 1 }) : undefined,
        points: { show: (plot) => plot.data[0].length < 2, fill: color(layer.color) },
      };
      series.push(...layer.columns.map(() => ({ ...line })));
      const top = series.length - 1;
      if (layer.fill) bands.push({ series: [top, top - 1], fill: color(layer.color, layer.fill) });
    }
    const named = size.width > 45 * px && this.layers.some((layer) => layer.names);
    const tick = (kw) => (kw / unitKw + 0).toLocaleString("en-US").replace("-", "−");
    return {
      ...size,
      series,
      bands,
      padding: [1.1 * px, named ? 12.5 * px : 1.3 * px, 0, 0],
      legend: { show: false },
      tzDate: (timeS) => clock.local(timeS),
      cursor: { y: false, points: { show: false }, drag: { setScale: false, dist: 8 } },
      scales: {
        x: { range: (_, low, high) => (low === high ? [low - 60, high + 60] : [low, high]) },
        y: { range: (_, low, high) => uPlot.rangeNum(Math.min(low, 0), high ?? 1, 0.06, true) },
      },
      axes: [
        {
          ...axis,
          label: `Time (${clock.zone})`,
          values: timeTicks,
          size: 1.6 * px,
          space: 5 * px,
        },
        {
          ...axis,
          label: `${this.quantity} (${unit})`,
          values: (_, ticks) => ticks.map(tick),
          size: 3.2 * px,
          space: 2.2 * px,
        },
      ],
      hooks: {
        draw: [(plot) => this.drawAlerts(plot), (plot) => named && this.drawNames(plot)],
        setCursor: [(plot) => this.moveTip(plot)],
        setSelect: [(plot) => this.zoom(plot)],
      },
    };
  }

  zoom(plot) {
    const { left, width } = plot.select;
    if (!width) return;
    plot.setSelect({ width: 0, height: 0 }, false);
    this.choose([
      Math.floor(plot.posToVal(left, "x")),
      Math.ceil(plot.posToVal(left + width, "x")),
    ]);
  }

  // A flag where each alert fired, and a tint until it resolved.
  drawAlerts({ ctx, bbox, scales, valToPos }) {
    const px = rem() * devicePixelRatio;
    const { min, max } = scales.x;
    const place = (timeS) => valToPos(Math.min(Math.max(timeS, min), max), "x", true);
    let freeUpTo = ctx.canvas.width;
    ctx.save();
    ctx.font = `600 ${0.85 * px}px ${getComputedStyle(this.box).fontFamily}`;
    Object.assign(ctx, { textAlign: "left", textBaseline: "bottom" });
    for (const alert of this.alerts) {
      const startS = Date.parse(alert.time) / 1000;
      const endS = alert.resolved_time ? Date.parse(alert.resolved_time) / 1000 : Infinity;
      if (endS < min || startS > max + this.series.bucket_s) continue;
      const x = place(startS);
      ctx.fillStyle = color(alert.severity, 0.09);
      ctx.fillRect(x, bbox.top, place(endS) - x, bbox.height);
      ctx.fillStyle = color(alert.severity);
      ctx.fillRect(x - 0.04 * px, bbox.top, 0.08 * px, bbox.height);
      ctx.fill(new Path2D(`M${x} ${bbox.top}l${0.4 * px} ${-0.7 * px}h${-0.8 * px}z`));
      // The alerts come newest first, so each is named if there is room before the last.
      const title = alertTitle(alert.kind);
      const end = x + 0.7 * px + ctx.measureText(title).width;
      if (end < freeUpTo) ctx.fillText(title, x + 0.7 * px, bbox.top);
      freeUpTo = x - 0.5 * px;
    }
    ctx.restore();
  }

  // Each named line's name and newest value, beside its end and clear of the others.
  drawNames({ ctx, bbox, valToPos }) {
    const px = rem() * devicePixelRatio;
    const ends = this.layers
      .flatMap((layer) => (layer.names ?? []).map((name, i) => [name, layer, layer.columns[i]]))
      .map(([name, layer, column]) => ({ name, layer, kw: column.findLast((kw) => kw !== null) }))
      .filter(({ kw }) => kw !== undefined)
      .sort((a, b) => b.kw - a.kw);
    ctx.save();
    ctx.font = `600 ${0.85 * px}px ${getComputedStyle(this.box).fontFamily}`;
    ctx.textBaseline = "middle";
    let y = -Infinity;
    for (const { name, layer, kw } of ends) {
      y = Math.max(valToPos(kw, "y", true), y + 1.1 * px);
      ctx.fillStyle = color(layer.color);
      ctx.textAlign = "left";
      ctx.fillText(name, bbox.left + bbox.width + 0.6 * px, y, 7.7 * px);
      ctx.textAlign = "right";
      ctx.fillText(power(kw), ctx.canvas.width, y);
    }
    ctx.restore();
  }

  moveTip({ cursor, over }) {
    const row = cursor.left >= 0 ? (this.rows[cursor.idx] ?? -1) : -1;
    if (this.tip) this.tip.hidden = row < 0;
    if (row < 0) return;
    const lines = this.layers.filter((layer) => layer.label).reverse();
    const windows = this.series.windows[row];
    fill(
      this.tip,
      el("b", "", clock.show(this.series.time_s[row]), windows > 1 && `, ${windows} windows`),
      ...lines.map((layer) => {
        const [low, high = low] = (layer.values ?? layer.columns).map((column) => column[row]);
        if (low === null) return null;
        const text = low === high ? power(low) : powerRange(low, high);
        return el("p", "", swatch(layer), layer.label, el("b", "", text));
      }),
    );
    const width = this.tip.offsetWidth;
    const left = cursor.left + (cursor.left > over.clientWidth / 2 ? -width - 12 : 12);
    this.tip.style.left = `${Math.max(-over.offsetLeft, Math.min(left, over.clientWidth - width))}px`;
  }
}
