"""What the words in column names and labels mean, in the languages that exports commonly use."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of power or energy, and its size in W or Wh."""

    name: str
    size: float

    @property
    def is_power(self) -> bool:
        """Whether it measures power, not energy."""
        return self.name.endswith("W")


UNITS = {
    (prefix + base).lower(): Unit(prefix + base, size)
    for prefix, size in (("", 1.0), ("k", 1e3), ("M", 1e6))
    for base in ("W", "Wh")
}


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "time timestamp datetime date day ts epoch unix unixtime utc stamp start end when "
    "datum zeit zeitstempel uhrzeit tijd heure horodate fecha hora ora"
)
START = _set("start starting started from begin beginning von beginn debut van inicio desde fra")
END = _set("end ending ended to until till stop bis ende fin tot hasta til")
HOUR = _set("hour hr stunde uur heure hora")
UTC = _set("utc gmt")
# Names of the meter column, surest first.
METER = (
    _set("meter meterid mpan mprn nmi zahler zaehler zahlernummer compteur contador"),
    _set(
        "ean prm pdl pod cups esiid serial customer household home house dwelling site premise "
        "premises client consumer building"
    ),
    _set("account device sensor user"),
)
# Words that may stand beside those, as in "meter serial number".
ID = _set("id identifier identifiant no nr num number code name ref key point serial smart")
ROW_NUMBER = _set("index row record line id no nr n number")
FEEDER = _set("feeder")
UNIT_COLUMN = _set("unit units uom unite einheit eenheid unidad")
IMPORT = _set(
    "import imports imported offtake consumption consumed delivered purchased bezug netzbezug "
    "verbrauch afname verbruik levering consommation soutirage prelevement consumo"
)
EXPORT = _set(
    "export exports exported injection injected feedin received returned sold einspeisung "
    "netzeinspeisung injectie teruglevering inyeccion vertido immissione surplus"
)
READING = IMPORT | _set(
    "use usage used grid net value values power energy load demand volume reading quantity mains "
    "aggregate cumulative register wert leistung energie valeur puissance waarde vermogen valor "
    "energia potencia zahlerstand meterstand"
)
# Measured beside the reading, and never the reading itself.
OTHER = _set(
    "reactive apparent var kvar varh kvarh va kva kvah voltage volt volts current amps intensity "
    "frequency hz factor pf temperature temp humidity cost costs price charge eur gbp usd pence "
    "co2 gas water m3 therms status quality flag duration year month weekday latitude longitude "
    "postcode capacity notes note comment comments"
)
GENERATION = _set("solar pv gen generation generated production produced erzeugung")
# A part or a summary of one home's load, so not the name of a meter.
PART = GENERATION | _set(
    "total sum mean avg average min max peak offpeak night day high low rate tariff phase l1 l2 "
    "l3 t1 t2 ht nt sub circuit channel battery ev car kitchen fridge oven heating heater lights "
    "hvac air washer dryer dishwasher in out hour period"
)
# Names of columns that tell apart one meter's series.
SERIES = _set("type category register kind direction flow suffix")
TOTAL = _set("total totals sum subtotal average mean summe gesamt totaal somme totale")
REGISTER = _set("cumulative cumulated accumulated odometer zahlerstand zaehlerstand meterstand")
MAYBE_REGISTER = _set("register index total counter reading read lifetime stand")
# Headers that fix the unit by convention: a meter column, the time columns that go with it, and
# the unit. Pecan Street's Dataport exports are mean kW and never say so.
_CONVENTIONS = (("dataid", _set("localminute local_15min localhour"), UNITS["kw"]),)

_SPELLED = (
    (r"kilo ?", "k"),
    (r"mega ?", "m"),
    (r"\b([km]?)(?:watts?|w) ?(?:hours?|hrs?|h)\b", r"\1wh"),
    (r"\b([km]?)watts?\b", r"\1w"),
    (r"\bk (wh?)\b", r"k\1"),
    (r"\b(?:feed in|to grid)\b", "feedin"),
    (r"\bfrom grid\b", "import"),
)


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """The lower-case words of a name, without accents: `netPower_kW` has net, power and kw."""
    text = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    text = re.sub(r"(?<![a-z])[kM]W[hH]?|(?<=[a-z])kW[hH]?", lambda m: f" {m[0].lower()} ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    text = re.sub(r"[\W_]+", " ", text)
    for pattern, short in _SPELLED:
        text = re.sub(pattern, short, text)
    return frozenset(text.split())


def units_in(text: str) -> set[Unit]:
    """The units that `text` names."""
    # Milliwatts differ from megawatts by case alone, and kWh/h is a power.
    if re.search(r"(?<![A-Za-z])mWh?\b", text):
        return set()
    text = re.sub(r"(?i)wh\s*/\s*h\b", "W", text)
    return {UNITS[word] for word in words(text) if word in UNITS}


def unit_of(text: str) -> Unit | None:
    """The unit that `text` names, if it names exactly one."""
    found = units_in(text)
    return found.pop() if len(found) == 1 else None


def conventional_unit(names: Iterable[str]) -> Unit | None:
    """The unit that a header with these column names has by convention, if any."""
    found = {name.lower() for name in names}
    return next((u for meter, times, u in _CONVENTIONS if meter in found and times & found), None)


def is_unit(text: str) -> bool:
    """Whether `text` is a unit and nothing else, like `[kWh]`."""
    return len(words(text)) == 1 and unit_of(text) is not None


def is_other(name: str) -> bool:
    """Whether `name` is that of something other than active power or energy."""
    return bool(words(name) & OTHER or re.search(r"(?i)[€£$°%]|(/|\bper )\s*kwh", name))


def direction_of(label: str) -> int:
    """1 for a label that means import, -1 for export, 0 for any other."""
    found = words(label)
    if found & EXPORT and found & {"import", "imports", "net"}:
        return 0
    if found & EXPORT or re.search(r"(?<![\d.])2\.8\.\d|\bA-(?!\w)", label):
        return -1
    return int(bool(found & IMPORT or re.search(r"(?<![\d.])1\.8\.\d|\bA\+", label)))


def meter_rank(name: str) -> int | None:
    """How surely `name` heads a column of meter ids, 0 being surest; None if it does not."""
    found = words(name)
    for rank, names in enumerate(METER):
        if found & names and found <= ID.union(*METER):
            return rank
    if found & (FEEDER | TIME | OTHER | PART | READING | {"row", "record", "valid", "paid"}):
        return None
    is_id = name.lower().endswith("id") or bool(found and found <= ID - {"name", "code"})
    return len(METER) if is_id else None
