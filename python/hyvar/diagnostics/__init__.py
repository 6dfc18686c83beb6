"""How far an analysis can be trusted, and where further sensors would help most."""

from hyvar.diagnostics._diagnose import diagnose
from hyvar.diagnostics._findings import Diagnostics, Site, about_suspects, remarks
from hyvar.diagnostics._placement import Placement, place_sensors

__all__ = ["Diagnostics", "Placement", "Site", "diagnose", "place_sensors"]
