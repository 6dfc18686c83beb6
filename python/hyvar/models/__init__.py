"""Small dynamical models, and twin experiments, for trying methods out."""

from hyvar.models._city import in_buildings
from hyvar.models._lorenz96 import Lorenz96
from hyvar.models._plume import UrbanPlume
from hyvar.models._twin import Twin, twin_experiment

__all__ = ["Lorenz96", "Twin", "UrbanPlume", "twin_experiment"]
