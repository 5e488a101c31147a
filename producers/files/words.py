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
    "time timestamp datetime date day ts epoch unix unixtime utc stamp start end when changed "
    "datum zeit zeitstempel uhrzeit tijd heure horodate fecha hora ora"
)
START = _set("start starting started from begin beginning von beginn debut van inicio desde fra")
END = _set("end ending ended to until till stop bis ende fin tot hasta til")
HOUR = _set("hour hr stunde uur heure hora")
UTC = _set("utc gmt")
ZONE = _set("timezone tz tzid offset zone zeitzone tijdzone fuseau tidszon")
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
LENGTH = _set("interval length resolution period step minutes min seconds pas intervall")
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
# Names of columns that describe the customer, where a word like Export or Gas is not about the row.
APPLIANCES = _set("heating heat cooking heizung chauffage verwarming")
_ATTRIBUTE = APPLIANCES | _set(
    "name address plan product contract supplier provider retailer company"
)
_FUEL = _set("gas gaz gass kaasu erdgas aardgas water wasser eau agua acqua fernwarme fjarrvarme")
_ELECTRICITY = r"ele[ckt]tr\w*|elec|el|strom|stroom|sahko|luz"
EXPONENT = _set("exponent ten 10")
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
    (r"千瓦时|\bквт ?ч\b", " kwh "),
    (r"千瓦|\bквт\b", " kw "),
    (r"\bвт ?ч\b", " wh "),
    (r"\bвт\b", " w "),
    (r"mega ?", "m"),
    (r"\b([km]?)(?:watts?|w) ?(?:hours?|hrs?|h|stunden?|heures?|uur|h?ora)\b", r"\1wh"),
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


def without_unit(name: str) -> str:
    """`name` without a unit at either end, as in `H01 (kWh)` or `kWh 00:30`."""
    return re.sub(
        r"(?i)^[km]?wh?[ _]+(?=\d+:)|([ _]+|\s*[(\[]|(?<=:\d\d))[km]?wh?[)\]]?$", "", name
    )


def conventional_unit(names: Iterable[str]) -> Unit | None:
    """The unit that a header with these column names has by convention, if any."""
    found = {name.lower() for name in names}
    return next((u for meter, times, u in _CONVENTIONS if meter in found and times & found), None)


def is_unit(text: str) -> bool:
    """Whether `text` is a unit and nothing else, like `[kWh]`."""
    return len(words(text)) == 1 and unit_of(text) is not None


def is_other(name: str) -> bool:
    """Whether `name` is that of something other than active power or energy."""
    return bool(words(name) & OTHER or _is_price_or_sign(name) or names_fuel(name))


def _is_price_or_sign(name: str) -> bool:
    return re.search(r"(?i)[€£$°%]|(/|\bper )\s*kwh", name) is not None


def is_surely_other(name: str) -> bool:
    """Like `is_other`, but not for a name such as `Hot water` or `Current use (kWh)`."""
    if mentions_fuel(name) and not names_fuel(name) and words(name) & OTHER <= _FUEL:
        return False
    return is_other(name) and (not units_in(name) or _is_price_or_sign(name))


def is_attribute(name: str) -> bool:
    """Whether `name` heads a fact about the customer, like a supplier or a kind of heating."""
    return bool(words(name) & _ATTRIBUTE)


def _subject(text: str) -> frozenset[str]:
    """The words of `text`, without those that any label of readings may have."""
    filler = {"natural", "naturel", "meter", "sensor", "data", "interval", "m3"}
    return words(text) - READING - SERIES - UNITS.keys() - filler


def names_fuel(text: str) -> bool:
    """Whether `text` says gas or water and little else, unlike `British Gas`."""
    return bool(subject := _subject(text)) and subject <= _FUEL


def names_export(text: str) -> bool:
    """Whether `text` says export and little else."""
    return direction_of(text) < 0 and _subject(text) <= EXPORT - {"exported"}


def mentions_fuel(text: str) -> bool:
    """Whether any word of `text` means gas or water."""
    return bool(words(text) & _FUEL)


def mentions_electricity(text: str) -> bool:
    """Whether any word of `text` means electricity."""
    return any(re.fullmatch(_ELECTRICITY, word) for word in words(text))


def names_electricity(text: str) -> bool:
    """Whether `text` says electricity and little else."""
    return len(_subject(text)) == 1 and mentions_electricity(text)


def names_other_series(label: str) -> bool:
    """Whether `label` speaks of export, generation or another quantity, and so not of a home."""
    return direction_of(label) < 0 or bool(words(label) & GENERATION) or is_other(label)


def names_multiplier(name: str) -> bool:
    """Whether `name` is that of a number by which readings are scaled."""
    stems = r"m[ou]ltipl|fa[ck]t[eo]u?r|fattore|[ck]ons?tant[ea]?\b|[ck]oef|\b(ratio|mult|scal[ei])"
    stems += "|exponent|mnoz|nasob|kerroin|szorzo|carpan|vermenigv|коэф|коеф|множ|倍率"
    others = words(name) & (OTHER - {"factor"}) or re.search(
        r"(?i)power(?!.?of.?(ten|10))|leistung|puiss|cos|load|emis", name
    )
    return not others and re.search(stems, " ".join(words(name))) is not None


def direction_of(label: str) -> int:
    """1 for a label that means import, -1 for export, 0 for any other."""
    found = words(label)
    if found & EXPORT and found & {"import", "imports", "net"}:
        return 0
    if found & EXPORT or re.search(r"(?<![\d.])2\.8\.\d|\bA-(?!\w)", label):
        return -1
    return int(bool(found & IMPORT or re.search(r"(?<![\d.])1\.8\.\d|\bA\+", label)))


def names_meter(name: str) -> bool:
    """Whether `name` surely heads meter ids, as `meter` and `customer` do but `sensor` does not."""
    return meter_rank(name) in (0, 1)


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
