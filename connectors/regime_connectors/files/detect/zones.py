"""The time zone that a table's header, titles or cells name."""

import re
from zoneinfo import ZoneInfo

from regime_connectors.files.detect.sample import TableSample
from regime_connectors.files.detect.time_columns import TimeColumns
from regime_connectors.files.parse.spellings import spelling_of, template_of

UTC = "UTC"
# A header stands over summer and winter alike, so EST there means New York's clocks. CST and IST are ambiguous.
_SHORT_NAMES = {
    name: zone
    for zone, names in {
        UTC: "utc gmt",
        "America/New_York": "et est edt eastern ny nyc",
        "America/Chicago": "ct cdt",
        "America/Denver": "mst mdt",
        "America/Los_Angeles": "pt pst pdt pacific",
        "America/Sao_Paulo": "brt",
        "Africa/Johannesburg": "sast",
        "Europe/London": "bst",
        "Europe/Berlin": "cet cest mez mesz",
        "Europe/Athens": "eet eest",
        "Europe/Moscow": "msk",
        "Asia/Jakarta": "wib",
        "Asia/Shanghai": "beijing 北京时间",
        "Asia/Hong_Kong": "hkt",
        "Asia/Singapore": "sgt",
        "Asia/Tokyo": "jst",
        "Asia/Seoul": "kst",
        "Australia/Sydney": "aest aedt aet",
        "Pacific/Auckland": "nzst nzdt nzt",
    }.items()
    for name in names.split()
}
_ODD_OFFSETS = {"5:30": "Asia/Kolkata", "5:45": "Asia/Kathmandu", "9:30": "Australia/Darwin"}
_AREAS = ("America", "Europe", "Asia", "Australia", "Africa")
_STATEMENT = re.compile(r"(?i)(?:time[ _]?zone|zeitzone|\btimes? (?:are )?in)\W*(.{2,60})")


def zone_in(text: str) -> str | None:
    """The zone in the likes of Time (ET), time_utc, Date (UTC+8), Asia/Tokyo or Time (New York).

    An offset that no zone's name stands for comes as UTC+03:30, which pandas takes and `ZoneInfo` doesn't.
    """
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text):
        if _is_zone(name):
            return name
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+−-]) ?(\d\d?)(?::?(\d\d))?", text):
        hours = int(offset[2]) * (1 if offset[1] == "+" else -1)
        if minutes := int(offset[3] or 0):
            fixed = f"{UTC}{'+' if offset[1] == '+' else '-'}{abs(hours):02}:{minutes:02}"
            return _ODD_OFFSETS.get(f"{hours}:{minutes}", fixed) if abs(hours) < 15 and minutes < 60 else None
        zone = f"Etc/GMT{-hours:+d}" if hours else UTC  # these names count westwards
        return zone if _is_zone(zone) else None
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))[:12]
    if found := {_SHORT_NAMES[word.lower()] for word in words if word.lower() in _SHORT_NAMES}:
        return found.pop() if len(found) == 1 else None
    others = ("Date", "Time", "Datetime", "Timestamp", *_AREAS)
    city = "_".join(word for word in map(str.title, words) if word not in others)
    return next((f"{area}/{city}" for area in _AREAS if city and _is_zone(f"{area}/{city}")), None)


def _is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def stated_zone(sample: TableSample, times: TimeColumns, of_container: str | None) -> str | None:
    """By the container, the header, the titles, or else a first time like 09:30 US/Eastern. An offset names none."""
    over_times = [row[column] for column in times.columns[::-1] for row in sample.headers]
    above = [*sample.titles, *(" ".join(row[:3]) for row in sample.headers if row != sample.names)]
    stated = [found[1] for line in above if (found := _STATEMENT.search(line))]
    spelling = spelling_of(template_of(sample.rows[0][times.columns[-1]]))
    in_cell = spelling.zone if spelling and isinstance(spelling.zone, str) else None
    return next(filter(None, map(zone_in, [of_container or "", *over_times, *stated])), in_cell)
