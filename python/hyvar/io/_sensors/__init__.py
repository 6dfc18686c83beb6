"""Sensor tables: cells (`_cells`) -> header (`_header`) -> records (`_layout`) -> a table (`_read`)."""
