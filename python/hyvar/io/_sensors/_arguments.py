"""The reader's options on a command line."""

import argparse

from hyvar.io._sensors._log import option, some
from hyvar.io._sensors._names import species_key
from hyvar.io._sensors._read import Records, Source, make_table, read_records
from hyvar.io._sensors._table import SensorTable
from hyvar.io._sensors._values import species_in


def _role_and_name(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write ROLE=NAME, like value=NO2_raw, not {text!r}")
    return role.strip().lower(), name


def add_sensor_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_sensors` and `SensorTable.match`."""
    group = parser.add_argument_group("sensor tables")
    add = group.add_argument
    add("--sites", metavar="FILE", help="a list of sites with x, y, z or latitude and longitude")
    add("--species", metavar="NAME", help="the quantity to read, where the table has several")
    add(
        "--column",
        metavar="ROLE=NAME",
        type=_role_and_name,
        action="append",
        help="name the column for time, step, site, x, y, z, latitude, longitude, value, sigma or species",
    )
    add(
        "--missing",
        metavar="MARK",
        action="append",
        help="a mark for a missing value, like -200; may be repeated",
    )
    order = group.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_const", const=True, help="01/02/2024 is 1 February")
    order("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2024 is 2 January")
    add("--timezone", metavar="ZONE", help="of times with no offset, like Europe/London (default: UTC)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if no number shows it")
    add("--encoding", help="of a text table that is not Unicode or Windows-1252")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--unit", help="keep only the readings in this unit")
    add("--scale", type=float, default=1.0, help="multiply readings by this, to reach the model's unit")
    add("--offset", type=float, default=0.0, help="then add this, like 273.15")
    add(
        "--time-tolerance",
        metavar="SPAN",
        help="how far a reading may be from a step, like 0.5 or 30min (default: half the median interval)",
    )
    add(
        "--time-origin",
        metavar="DATE",
        help="the date from which numeric times count seconds; for a step column, the first step's number",
    )


def _records(paths: Source, args: argparse.Namespace) -> Records:
    options = {name: getattr(args, name) for name in ("sites", "decimal", "encoding", "sheet")}
    return read_records(paths, columns=dict(args.column or ()), **options)


def _table(records: Records, args: argparse.Namespace, species: str | None) -> SensorTable:
    options = {name: getattr(args, name) for name in ("day_first", "timezone", "unit", "scale", "offset")}
    return make_table(records, species=species, missing=args.missing or (), **options)


def sensors_from_arguments(paths: Source, args: argparse.Namespace, field: str | None = None) -> SensorTable:
    """A table with positions. Without --species, the species named like the model's field is read."""
    records = _records(paths, args)
    alike = [name for name in species_in(records.frame) if field and species_key(name) == species_key(field)]
    table = _table(records, args, args.species or (field if alike else None))
    if table.positions is None:
        raise ValueError(
            f"the table does not say where {some(table.sites)} are; give a list of sites with x, y, z or "
            f"latitude and longitude, with {option('sites', 'sites.csv')}"
        )
    return table


def describe_sensors(paths: Source, args: argparse.Namespace) -> str:
    """What was understood of each species in a table."""
    records = _records(paths, args)
    held = [args.species] if args.species else species_in(records.frame)
    parts, errors = [], []
    for species in held:
        try:
            parts.append(_table(records, args, species).describe())
        except ValueError as error:
            errors.append(error)
            parts.append(f"{species}: cannot be read: {error}")
    if len(errors) == len(held):
        raise errors[0]
    return "\n\n".join(parts)
