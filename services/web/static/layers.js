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
  // A report is of a whole run, and the live page of each billing period.
  const of = (name) => series[source.isLive ? `period_${name}` : name];
  return [
    {
      label: "Between the √(log K) bounds",
      color: "bound",
      fill: 0.1,
      width: 1.5,
      columns: [of("bound_lower_kw"), of("bound_upper_kw")],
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
      series.max_error_kw.some((kw, row) => kw !== of("max_error_kw")[row]) && {
        label: "Maximum since the start",
        color: "accent",
        dashed: true,
        width: 1.5,
        columns: [series.max_error_kw],
        joined: true,
        stepped: true,
      },
    {
      label: `Running maximum of the ${source.isLive ? "billing period" : "run"}`,
      color: "accent",
      width: 3,
      columns: [of("max_error_kw")],
      names: ["Running maximum"],
      joined: true,
      stepped: true,
    },
  ].filter(Boolean);
}

// `series` with more rows, for the forecast's points.
function withForecast(series, points) {
  const blank = (column) => column.map(() => null);
  const longer = ([name, column]) => [
    name,
    Array.isArray(column) ? [...column, ...blank(points)] : column,
  ];
  const ahead = (name) => [...blank(series.time_s), ...points.map((point) => point[name])];
  return {
    ...Object.fromEntries(Object.entries(series).map(longer)),
    time_s: [...series.time_s, ...points.map((point) => point.time_s)],
    ...Object.fromEntries(
      ["kw", "low_kw", "high_kw"].map((n) => [`ahead_${n}`, ahead(`load_${n}`)]),
    ),
  };
}

function demandLayers(series, feeder, intervalS) {
  const isThinned = series.bucket_s > intervalS;
  const extremes = (name, fill) =>
    isThinned
      ? { fill, columns: [series[`${name}_min_kw`], series[`${name}_max_kw`]] }
      : { columns: [series[`${name}_max_kw`]] };
  const hasMeters = series.meters_min.some(Boolean);
  const ofMeters = (column) => column.map((kw, row) => (series.meters_min[row] ? kw : null));
  const raw = extremes("demand", 0.55);
  const rating = (sign) => ({
    color: "critical",
    dashed: true,
    width: 1.5,
    joined: true,
    columns: [series.time_s.map(() => sign * feeder.rating_kw)],
  });
  const isRated = feeder.rating_kw !== null;
  const forecast = { color: "bound", joined: true };
  return [
    hasMeters && {
      label: "Noisy sum of the meters that reported",
      color: "noise",
      width: isThinned ? 0 : 1,
      ...raw,
      columns: raw.columns.map(ofMeters),
    },
    hasMeters && {
      label: "Demand's 95% band",
      color: "accent",
      fill: 0.2,
      columns: [series.total_low_kw, series.total_high_kw].map(ofMeters),
    },
    hasMeters && {
      label: "Homes' demand, by the meters",
      color: "accent",
      width: 1.5,
      columns: [ofMeters(series.total_kw)],
    },
    isRated && { label: "Rating", ...rating(1) },
    isRated && series.load_min_kw.some((kw) => kw < -feeder.rating_kw / 2) && rating(-1),
    ...(hasValue(series.ahead_kw)
      ? [
          {
            label: "Forecast's 95% band",
            ...forecast,
            fill: 0.15,
            columns: [series.ahead_low_kw, series.ahead_high_kw],
          },
          { label: "Forecast", ...forecast, dashed: true, width: 2, columns: [series.ahead_kw] },
        ]
      : []),
    {
      label: "Load, with losses",
      color: "reference",
      width: isThinned ? 1.2 : 2.2,
      ...extremes("load", 0.5),
    },
  ].filter(Boolean);
}
