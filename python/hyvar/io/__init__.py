"""Model output and sensor tables: files in, arrays out, and back."""

from hyvar.io._open import open_series
from hyvar.io._operators import SensorOperator, sensor_operator
from hyvar.io._sensors import MatchedReadings, SensorTable, read_sensors
from hyvar.io._series import Field, Series
from hyvar.io._xarray import points_of

__all__ = [
    "Field",
    "MatchedReadings",
    "SensorOperator",
    "SensorTable",
    "Series",
    "open_series",
    "points_of",
    "read_sensors",
    "sensor_operator",
]
