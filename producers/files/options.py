"""What the user says about files that they do not say themselves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """One field for each flag. None or empty leaves the decision to the file."""

    unit: str | None = None
    cumulative: bool | None = None
    value_columns: tuple[str, ...] = ()
    export_columns: tuple[str, ...] = ()
    export_labels: tuple[str, ...] = ()
    column_per_meter: bool = False
    time_column: str | None = None
    meter_column: str | None = None
    meter_id: str | None = None
    stamp: str | None = None
    day_first: bool | None = None
    # The zone of times that have no offset.
    timezone: str | None = None
    # Where numbered columns begin (one time, or one for each file) and how long each lasts.
    start: str | None = None
    column_interval_s: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    # Which of two different values for one meter and time stands: "first" or "last".
    keep: str | None = None
