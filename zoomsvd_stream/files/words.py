"""The words by which columns and cells are recognised."""

import re
import unicodedata


def _any_of(words: str, flags: int = re.IGNORECASE) -> re.Pattern[str]:
    return re.compile("|".join(f"(?:{word})" for word in words.split()), flags)


# Cells
GAPS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "-nan", "null", "NULL", "None", "<NA>", "NaT", "\\N")
STATUS = _any_of(
    r"\W+ #[A-Z/0!?]+ [<>].* err(or)?\W*\d* bad\b.* fault fail(ed|ure)? off(line)? (over|under)(range|flow|load)? ovf "
    r"ol invalid missing no.?data shutdown calib\w* .*timeout unavailable unknown undefined data.?loss "
    r"opening closing"
)
STATES = {"on": 1.0, "off": 0.0, "open": 1.0, "opened": 1.0, "closed": 0.0, "active": 1.0, "inactive": 0.0}
POOR_QUALITY = _any_of(r".*(bad|invalid|uncertain|questionable|down|fault|fail|stale|null|err).*")
SUMMARY = _any_of(r"(grand\W|sub)?(totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count)\b.*")
UNIT = _any_of(
    r"[\[(].*[\])] [^\s\[(]{0,4}[°%‰/²³µμΩ℃]\S{0,6} - "
    r"[kMGmunhdc]?(V|A|Ah|W|Wh|VAh?|(?i:varh?)|Pa|Hz|N|Nm|J|g|m|s|l|L|bar|S|[Oo]hms?)(\^?[23])? "
    r"([kKMGT]i?)?B [CFKk] Mil Bil Tri "
    r"(?i:lbs?|gal|hp|btu|mins|hours?|days?|deg.*|volts?|amps?|rpm|psi[ag]?) "
    r"(?i:pp[mbt]v?|db[am]?|lux|lx|gpm|cfm|ntu|mph|kph|knots|kts|ft|in(Hg)?) "
    r"(?i:celsius|fahrenheit|kelvin|percent|pct|sec(onds)?|min|h|hr|yr|mo|dy|mn|units?|unitless|rad|mmHg|counts) "
    r"TS RN Smp Avg Tot Min Max Std UTC (?i:[ymdhs]{2,4}([-.:\sT][ymdhs]{2,4})+) string double float long dateTime.*",
    re.NOFLAG,
)

# Names, as `plain` gives them
_DATE = "date datum fecha data dato datetime 日期 日付 日時 дата"
DATE = _any_of(f"{_DATE} day")
TIME = _any_of(
    f"{_DATE} (local|utc|gmt|unix|epoch|elapsed|rel(ative)?|sample|log)?(date)?time(stamp)?(local|utc|gmt)? ts "
    "dateandtime (unix)?epoch unix utc elapsed xvalue (datum)?(uhr)?zeit(stempel)? (fecha)?hora (date)?heure temps "
    "horodatage tiempo tijd tid czas ora 时间 時間 時刻 время"
)
MAYBE_TIME = _any_of("t dt secs? seconds millis micros")
ELAPSED = _any_of(".*(elapsed|timesince|timestamp).*")
# These are written like a time of day, but are not the row's.
OTHER_CLOCK = _any_of(".*(duration|dauer|duree|length|(run|up|down|lap)time|laufzeit|sunrise|sunset|m(in|ax)time).*")
ZONE = _any_of("(utc|gmt|tz|timezone)offset.* (time|zeit)zone(name|id)? tz(name|cd)?")
ABOUT_TIME = _any_of(
    ".*(time|date|stamp|epoch|unix|utc|zeit|datum|yyyy).* (creat|updat|record|receiv|measur|logg)ed(at)? when"
)
PARTS = {
    "year": _any_of("year yr yy yyyy jahr ano annee anno jaar 年"),
    "month": _any_of("month mon mo mm monat mes mois mese maand 月"),
    "day": _any_of("day dy dd da dom dayofmonth tag dia jour giorno dag 日"),
    "day of year": _any_of("doy dayofyear jday yday julianday"),
    "hour": _any_of("hour hr hh hhmm hourminute hourofday stunde hora heure ora uur 时 時"),
    "minute": _any_of("minute min mn mi mm minuto minuut 分"),
    "second": _any_of("second sec ss sekunde segundo seconde 秒"),
    "millisecond": _any_of("milliseconds? millis msec ms millitm"),
}
ROW_NUMBER = _any_of(
    r"(row|rec|record|line|sample|scan|entry|seq)(no|nr|num|number|id|index)? index idx unnamed\d* .*seq"
)
MAYBE_ROW_NUMBER = _any_of("no nr num number n i id count counter sequence frame step obs lfdnr sno slno sn")
VALUE = _any_of(
    "(sensor|tag|var|measured|numeric|int|float|real)?(value|reading) val v measurement result state (mess)?wert "
    "valeur valor"
)
# A tag says what was measured, or where.
WHAT = _any_of(
    "(tag|sensor|var(iable)?|param(eter)?|metric|species|channel|signal|point|field|item|entity|series|pollutant|element"
    "|quantity|measurement|measurand)(name|id|code|key|type)? name key topic"
)
WHERE = _any_of(
    "(device|stations?|stn|site|node|host|machine|asset|equipment|vehicle|turbine|inverter|engine|meter|logger|mote"
    "|location|room)(name|id|code|no|num|number)? id (unit|source|client)(id|key)"
)
IDENTIFIER = re.compile(r"(.*[\W_])?(?i:id|serial\W?(no|number)?)\W*|.*[a-z]I[Dd]")
CAPTION = _any_of("descript(ion|or) beschreibung comment (eng(ineering)?)?units? einheit (data)?type")
UNIT_COLUMN = _any_of("(eng(ineering)?)?units? uom unitofmeasure(ment)? einheit")
QUALITY = _any_of("(opc|data)?quality(code|detail)? qualitat valid(ity)? dataintegrity status(code)?")
REMARK = _any_of(".*(status|quality|flag|comment|remark|note|ratified|error|alarm|event|valid).* units? uom state mode")

# A name that a spreadsheet would run as a formula. Export puts an apostrophe before it, and import takes one off.
# A name that starts with apostrophes already must get another, to come back unchanged.
FORMULA = r"'*(\s*[-=+@]|[\t\r])"
# A spreadsheet that splits fields at semicolons or tabs does not see the quotation marks of a file with commas.
CELL_START = r"(?:^|(?<=[;\t\r\n]))"

_TIME_UNITS = {
    "s|secs?|seconds?": ("s", 1), "ms|msec|millis(econds?)?": ("ms", 1), "[uµμ]s|usec|micros(econds?)?": ("us", 1),
    "ns|nanos(econds?)?": ("ns", 1), "min|minutes?": ("s", 60), "h|hrs?|hours?": ("s", 3600), "d|days": ("s", 86_400),
}  # fmt: skip
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


def plain(name: str) -> str:
    """A name without its case, accents, punctuation and whatever is in brackets.

    >>> plain("Date/Time (UTC)"), plain("Année")
    ('datetime', 'annee')
    """
    bare = _BRACKETS.sub("", name).strip() or name
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare.lower())))


def time_unit(word: str) -> tuple[str, int] | None:
    """The length of time that a word names, as one of --time-unit's units and how many of it."""
    return next((unit for spellings, unit in _TIME_UNITS.items() if re.fullmatch(spellings, word.lower())), None)


def is_named(name: str, *kinds: re.Pattern[str]) -> bool:
    """Whether the whole of the `plain` name is in one of these lists."""
    return any(kind.fullmatch(plain(name)) for kind in kinds)
