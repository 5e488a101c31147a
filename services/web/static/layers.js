// What each chart draws, from back to front.
// A layer has one column of a series (a line) or two (an area between them).
"use strict";

const negated = (column) => column.map((kw) => (kw === null ? null : -kw));
const hasValue = (column) => column.some((kw) => kw !== null);

// One window's error is a bar from zero, so that thinned and unthinned charts look alike.
const fromZero = (column, side) => column.map((kw) => (kw === null ? null : side(kw, 0)));

function errorLayers(series, sinceStart) {
  if (!hasValue(series.max_error_kw)) {
    const columns = [negated(series.noise_band_kw), series.noise_band_kw];
    return [{ label: "Where the noise lies 95% of the time", color: "noise", fill: 0.6, columns }];
  }
  return [
    {
      label: "Between the √(log K) bounds",
      color: "bound",
      fill: 0.1,
      width: 1.5,
      columns: [series.period_bound_lower_kw, series.period_bound_upper_kw],
      names: ["Lower bound", "Upper bound"],
      joined: true,
    },
    {
      label: "Error of each window",
      color: "noise",
      fill: 0.5,
      columns: [fromZero(series.error_min_kw, Math.min), fromZero(series.error_max_kw, Math.max)],
      values: [series.error_min_kw, series.error_max_kw],
    },
    { color: "critical", dashed: true, width: 1.5, columns: [negated(series.threshold_kw)] },
    {
      label: "Alert threshold, either sign",
      color: "critical",
      dashed: true,
      width: 1.5,
      columns: [series.threshold_kw],
      names: ["Alert threshold"],
    },
    sinceStart &&
      series.max_error_kw.some((kw, row) => kw !== series.period_max_error_kw[row]) && {
        label: "Maximum since the start",
        color: "accent",
        dashed: true,
        width: 1.5,
        columns: [series.max_error_kw],
        joined: true,
        stepped: true,
      },
    {
      label: "Running maximum of the billing period",
      color: "accent",
      width: 3,
      columns: [series.period_max_error_kw],
      names: ["Running maximum"],
      joined: true,
      stepped: true,
    },
  ].filter(Boolean);
}

function demandLayers(series, feeder, intervalS) {
  const raw =
    series.bucket_s > intervalS
      ? { fill: 0.55, columns: [series.demand_min_kw, series.demand_max_kw] }
      : { width: 1, columns: [series.demand_max_kw] };
  const band = [series.total_low_kw, series.total_high_kw];
  return [
    { label: "Noisy sum of the meters that reported", color: "noise", ...raw },
    { label: "95% band", color: "accent", fill: 0.2, columns: band },
    hasValue(series.reference_kw) && {
      label: "Measured total (reference)",
      color: "reference",
      width: 1.5,
      columns: [series.reference_kw],
    },
    feeder.rating_kw !== null && {
      label: "Rating",
      color: "critical",
      dashed: true,
      width: 1.5,
      columns: [series.time_s.map(() => feeder.rating_kw)],
    },
    { label: "Estimate for all meters", color: "accent", width: 2.2, columns: [series.total_kw] },
  ].filter(Boolean);
}
