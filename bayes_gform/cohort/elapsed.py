"""The time from each person's origin to a date. Months and years are the calendar's.

From 31 January, the last day of February is one month. If every origin and most later dates are last days of months,
each of those is a whole month. A year is 12 months.
"""

from functools import cached_property

import numpy as np
import pandas as pd

DAYS_IN = {"day": 1, "week": 7}
MONTHS_IN = {"month": 1, "year": 12}

_DAY = np.timedelta64(1, "D")
_LONGEST_MONTH = 31


class Origins:
    """An origin on each row of a table, from which its ``dates`` count."""

    def __init__(self, origins: pd.Series, dates: pd.DataFrame) -> None:
        self.instants = origins.to_numpy("datetime64[us]")
        self._dates = dates

    def until(self, dates: pd.Series, unit: str) -> np.ndarray:
        instants = dates.to_numpy("datetime64[us]")
        if unit in DAYS_IN:
            return (instants - self.instants) / _DAY / DAYS_IN[unit]
        return self._months_until(instants) / MONTHS_IN[unit]

    def since_1970(self, unit: str) -> np.ndarray:
        """The origins in days or, for a unit of the calendar, in months.

        Months count as 31 days, as December does. The origin plus a time then reaches a multiple of 12 at New Year.
        """
        if unit in DAYS_IN:
            return (self.instants - np.datetime64("1970-01-01")) / _DAY
        month, days, clock = self._parts
        return month.astype(np.int64) + (days + clock) / _DAY / _LONGEST_MONTH

    def _months_until(self, instants: np.ndarray) -> np.ndarray:
        """Whole months, plus the share that has passed of the time between the last anniversary and the next."""
        is_known = ~np.isnat(instants)
        instants = np.where(is_known, instants, self.instants)
        months = (instants.astype("datetime64[M]") - self._parts[0]).astype(np.int64)
        months -= instants < self._anniversary(months)
        last = self._anniversary(months)
        share = (instants - last) / (self._anniversary(months + 1) - last)
        return np.where(is_known, months + share, np.nan)

    def _anniversary(self, months: np.ndarray) -> np.ndarray:
        """The same day and time some months on, or the last day of a month that is too short."""
        month, days, clock = self._parts
        first_day = (month + months).astype("datetime64[D]")
        last_day = (month + months + 1).astype("datetime64[D]") - _DAY
        return np.minimum(first_day + days, last_day) + clock

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each origin's month, the days before it in that month, and its time of day."""
        month = self.instants.astype("datetime64[M]")
        day = self.instants.astype("datetime64[D]")
        days = day - month.astype("datetime64[D]")
        if self._are_month_ends():
            days = np.full_like(days, _LONGEST_MONTH - 1)
        return month, days, self.instants - day

    def _are_month_ends(self) -> bool:
        """Whether the table is dated by the last days of months, so that 31 May is a month after 30 April."""
        if not pd.DatetimeIndex(self.instants).is_month_end.all():
            return False
        later = [column[column > self.instants] for _, column in self._dates.items()]
        return any(column.dt.is_month_end.mean() > 0.5 and column.dt.day.eq(_LONGEST_MONTH).any() for column in later)
