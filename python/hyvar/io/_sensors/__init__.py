"""Sensor tables: cells (`_cells`) -> header (`_header`) -> records (`_layout`) -> a table (`_read`)."""

from hyvar.io._sensors._arguments import add_sensor_arguments, describe_sensors, sensors_from_arguments
from hyvar.io._sensors._cells import SUFFIXES, is_sensor_table
from hyvar.io._sensors._match import MatchedReadings, check_magnitudes
from hyvar.io._sensors._read import read_sensors
from hyvar.io._sensors._table import SensorTable

__all__ = [
    "SUFFIXES",
    "MatchedReadings",
    "SensorTable",
    "add_sensor_arguments",
    "check_magnitudes",
    "describe_sensors",
    "is_sensor_table",
    "read_sensors",
    "sensors_from_arguments",
]
