"""What the user says about files that they do not say themselves."""

from dataclasses import dataclass, field

from producers.files.limits import ReadLimits


@dataclass(frozen=True)
class ReadOptions:
    """The reader's flags, a field for each. None or empty leaves the decision to the file."""

    unit: str | None = None
    cumulative: bool | None = None
    value_columns: tuple[str, ...] = ()
    export_columns: tuple[str, ...] = ()
    export_labels: tuple[str, ...] = ()
    skip_labels: tuple[str, ...] = ()
    ignore_columns: tuple[str, ...] = ()
    # A number, or the name of a column.
    multiplier: str | None = None
    add_up: bool = False
    column_per_meter: bool = False
    time_column: str | None = None
    meter_column: str | None = None
    meter_id: str | None = None
    stamp: str | None = None
    day_first: bool | None = None
    # For times with no offset, `file_timezone` overrules the file, and the file `timezone`.
    timezone: str | None = None
    file_timezone: str | None = None
    # Where numbered columns begin (one time, or one for each file) and how long each lasts.
    start: str | None = None
    column_interval_s: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    # Which of two different values for one meter and time stands: "first" or "last".
    keep: str | None = None
    skip_outliers: bool = False
    # The longest that a sample of power holds.
    hold_s: int | None = None
    # The series are head ends of feeders, and not homes. The monitor judges their values.
    head_ends: bool = False
    limits: ReadLimits = field(default_factory=ReadLimits)

    @property
    def zone(self) -> str | None:
        """The zone of times that have no offset, in files that state none."""
        return self.file_timezone or self.timezone
