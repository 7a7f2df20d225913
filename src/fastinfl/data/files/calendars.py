"""Stata, SPSS and SAS store dates and times as numbers, which only their display format marks.

pyreadstat converts them too, but knows few of the formats and wraps durations at 24 hours.
"""

import re
from datetime import datetime, timedelta

import polars as pl

_MILLISECOND, _SECOND, _DAY = 10**3, 10**6, 86_400 * 10**6
_1960, _1582 = datetime(1960, 1, 1), datetime(1582, 10, 14)
_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|([BE]|IS)8601DA|NLDATE[A-Z]*"
    r"|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT"
)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)"
_WIDTH = r"[0-9]*\.?[0-9]*"
# For each program: formats, their unit in microseconds, and their origin unless they are durations.
_CLOCKS: dict[str, list[tuple[str, int, datetime | None]]] = {
    "Stata": [("%-?t?d.*", _DAY, _1960), ("%-?tc.*", _MILLISECOND, _1960)],
    "SPSS": [
        (f"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS){_WIDTH}", _SECOND, _1582),
        (f"[DM]?TIME{_WIDTH}", _SECOND, None),
    ],
    "SAS": [
        (f"({_SAS_DATES}){_WIDTH}", _DAY, _1960),
        (f"({_SAS_MOMENTS}){_WIDTH}", _SECOND, _1960),
        (f"({_SAS_TIMES}){_WIDTH}", _SECOND, None),
    ],
}


def with_dates(values: pl.Series, program: str, display: str | None) -> pl.Series:
    """Numbers as moments or durations if their display format says so, and else as they are."""
    for formats, unit, origin in _CLOCKS[program]:
        if values.dtype.is_numeric() and re.fullmatch(formats, display or "", re.IGNORECASE):
            ticks = (values.cast(pl.Float64).fill_nan(None) * unit).round().cast(pl.Int64)
            if origin is None:
                return ticks.cast(pl.Duration("us"))
            shift = (origin - datetime(1970, 1, 1)) // timedelta(microseconds=1)
            return (ticks + shift).cast(pl.Datetime("us"))
    return values
