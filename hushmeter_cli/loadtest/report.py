"""A load test's result, in words."""

from collections.abc import Iterator
from typing import Any

from hushmeter.units import format_duration


def describe(result: dict[str, Any]) -> str:
    """The result as lines for a terminal."""
    lines = [f"{title:<12}{text}" for title, text in _findings(result)]
    lines += ["", "Role        Cores  Peak MB  Peak lag (records)"]
    lags = result["peak_lag_records"]
    for role, cores in result["cpu_cores"].items():
        lag = f"{lags[role]:,}" if role in lags else ""
        lines.append(f"{role:<10} {cores:6.2f} {result['peak_memory_mb'][role]:8,}  {lag}".rstrip())
    return "\n".join(lines)


def _findings(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if result["offered_per_s"] is None:
        pace = "flat out" if len(result["stages"]) == 1 else "flat out; no set rate held"
    else:
        verdict = "holds" if result["holds"] else "does not hold"
        pace = f"{result['offered_per_s']:,} offered, which {verdict}"
    yield "Throughput", f"{result['readings_per_s']:,} readings a second to the monitor ({pace})"
    yield "Carries", _capacity(result)
    names = {"p50": "latency_p50_ms", "p99": "latency_p99_ms", "maximum": "latency_max_ms"}
    known = (f"{name} {result[key]:,.0f} ms" for name, key in names.items() if result[key])
    yield "Latency", f"{', '.join(known)}, over {result['windows']:,} windows"
    if "recovery_s" in result:
        storm = (
            "{storm_readings:,} readings were caught up in {recovery_s:,.1f} s; the worst live "
            "window took {storm_latency_max_ms:,.0f} ms"
        )
        silence = format_duration(result["settings"]["storm_s"])
        yield "Storm", f"after {silence} of silence, {storm.format(**result)}"
    each = "yes: each" if result["exact"] else "NO: not each"
    yield "Exact", f"{each} of {result['readings']:,} readings was counted once"
    yield "On the wire", f"{result['bytes_per_reading']} bytes a reading, as {result['format']}"
    if baseline := result.get("baseline"):
        verdict = "WORSE by more than" if baseline["is_worse"] else "no worse, allowing"
        where = "" if baseline["same_machine"] else "; it is from a different machine"
        speed = f"{baseline['speed_ratio']:.0%} of its speed"
        yield "Baseline", f"{speed}, which is {verdict} {baseline['margin']:.0%}{where}"


def _capacity(result: dict[str, Any]) -> str:
    role, interval = result["limited_by"], format_duration(result["settings"]["interval_s"])
    is_floor = role == "producer" or (result["holds"] and len(result["stages"]) == 1)
    how = f", extrapolated from {result['meters']:,}" if result["extrapolated"] else ""
    return (
        f"{'at least' if is_floor else 'about'} {result['meters_carried']:,} meters at "
        f"{interval}{how}, with {result['midnight_margin']:,.1f} times the load at midnight; "
        f"the busiest role is the {role}"
    )
