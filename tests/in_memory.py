"""A small synthetic model as an xarray field, with its readings as a DataFrame."""

import numpy as np
import pandas as pd
import xarray as xr

from model_files import waves

# Fixed settings, so that a comparison does not wait for tuning.
FIXED = {"covariance": "hybrid", "sigma": 0.05, "cutoff": 150.0}


def field(steps=8, seed=0):
    """no2 on 5 latitudes and 7 longitudes, every hour."""
    lat, lon = np.linspace(51, 52, 5), np.linspace(-1, 0.5, 7)
    unit = np.column_stack([axis.ravel() for axis in np.meshgrid((lon + 1) / 1.5, lat - 51)])
    coords = {"time": pd.date_range("2024-03-12", periods=steps, freq="60min"), "lat": lat, "lon": lon}
    values = waves(unit, steps, seed).reshape(steps, 5, 7)
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "no2", {"units": "ug/m3", "long_name": "NO2"})


def readings(steps=8, sites=9):
    """A long table from another run, in order of time and then of site."""
    lat, lon = np.random.default_rng(0).uniform([51, -1], [52, 0.5], (sites, 2)).T
    at = {"lat": xr.DataArray(lat, dims="site"), "lon": xr.DataArray(lon, dims="site")}
    seen = field(steps, seed=1).interp(at).assign_coords(site=[f"S{number}" for number in range(sites)])
    return seen.to_dataframe("value").reset_index()[["time", "site", "lat", "lon", "value"]]


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)
