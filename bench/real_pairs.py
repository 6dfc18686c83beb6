"""Print the tables of docs/kriging.md: hyvar against kriging, at real stations that are left out.

Run ``python bench/real_pairs.py``. Each folder of HYVAR_TEST_DATA/real holds model.nc, readings.csv and a sites.csv
with a fold for each site. A folder's name ends in the name of its field.
"""

import argparse
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import hyvar as hv
from hyvar.io import open_series
from kriging import VARIANTS, Array

# The CRPS is twice the mean quantile loss. These include the ends of the 95% interval.
LEVELS = np.arange(1, 200, 2) / 200
#: The best RMSE and CRPS from a separate implementation of the nine rivals. The better of the two figures counts.
KNOWN = {
    "atlanta_pm25": (3.428, 1.741),
    "europe_pm10": (10.48, 5.778),
    "la_nox": (22.04, 11.68),
    "pnw_t2m": (1.965, 1.042),
    "us_o3": (5.000, 2.672),
}


class Scores(NamedTuple):
    rmse: float
    crps: float
    coverage: float
    #: The coverage among the highest fifth of the predictions.
    top: float


def scores(readings: Array, mean: Array, quantiles: Array) -> Scores:
    """Of (K, p) means and (K, p, levels) quantiles, wherever there is a reading."""
    read = ~np.isnan(readings)
    readings, mean, misses = readings[read], mean[read], readings[read, None] - quantiles[read]
    inside = (misses[:, LEVELS == 0.025] >= 0) & (misses[:, LEVELS == 0.975] <= 0)
    crps = 2 * np.mean(misses * (LEVELS - (misses < 0)))
    top = inside[mean >= np.quantile(mean, 0.8)].mean()
    return Scores(np.sqrt(np.mean((readings - mean) ** 2)), crps, inside.mean(), top)


class Pair:
    def __init__(self, folder: Path) -> None:
        self.path, self.field = folder / "model.nc", folder.name.split("_")[-1]
        self.table, self.sites = (pd.read_csv(folder / f"{n}.csv", dtype={"site": str}) for n in ("readings", "sites"))
        series = open_series(self.path, self.field)
        wide = self.table.assign(time=pd.to_datetime(self.table["time"])).pivot(index="time", columns="site")["value"]
        self.readings = wide.reindex(index=series.times, columns=self.sites["site"]).to_numpy()
        places = self.sites[["lat", "lon"] if series.geographic else ["x", "y"]].to_numpy()
        self.model = series.read() @ series.sensor_operator(places).matrix.T
        if series.geographic:
            lat, lon = np.radians(places.T)
            places = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        self.distances = cdist(places, places)
        self.folds = [(self.sites["fold"] == fold).to_numpy() for fold in self.sites["fold"].unique()]

    def rival(self, name: str) -> Scores:
        found = np.empty((2, *self.readings.shape))
        for out in self.folds:
            known = np.where(out, np.nan, self.readings)
            found[:, :, out] = VARIANTS[name](known, self.model, self.distances)[:, :, out]
        return scores(self.readings, found[0], found[0, :, :, None] + found[1, :, :, None] * ndtri(LEVELS))

    def assimilate(self, sites: pd.DataFrame, covariates: list[str] | None = None) -> hv.Assimilation:
        table = self.table[self.table["site"].isin(sites["site"])]
        return hv.assimilate(self.path, table, sites=sites, field=self.field, covariates=covariates)

    def own(self, covariates: list[str] | None = None) -> Scores:
        found = np.empty((*self.readings.shape, 1 + len(LEVELS)))
        for out in self.folds:
            frame = self.assimilate(self.sites[~out], covariates).at(self.sites[out], LEVELS, reading=True)
            found[:, out] = frame[["value", *LEVELS]].to_numpy().reshape(len(found), out.sum(), -1)
        return scores(self.readings, found[..., 0], found[..., 1:])


def accuracy(pairs: dict[str, Pair]) -> None:
    print("| Pair | Model | Best rival here | Kriging | hyvar | Ratio | Coverage | Top fifth |\n" + "|---" * 8 + "|")
    ratios, coverages = [], []
    for name, pair in pairs.items():
        rivals = {variant: pair.rival(variant) for variant in VARIANTS}
        here = np.min([each[:2] for each in rivals.values()], axis=0)
        best, own = np.minimum(here, KNOWN.get(name, here)), pair.own()
        ratios.append(own[:2] / best)
        coverages.append(0.90 <= own.coverage <= 0.97 and own.top >= 0.88)
        cells = [
            name,
            f"{np.sqrt(np.nanmean((pair.readings - pair.model) ** 2)):.3g}",
            f"{min(rivals, key=lambda variant: rivals[variant].rmse)}: {here[0]:.4g} / {here[1]:.4g}",
            *(f"{rmse:.4g} / {crps:.4g}" for rmse, crps in (best, own[:2], ratios[-1].round(3))),
        ]
        print(f"| {' | '.join(cells)} | {own.coverage:.1%} | {own.top:.1%} |", flush=True)
        if "elevation" in pair.sites:
            own = pair.own(["elevation"])
            print(
                f"| with elevation | | | | {own.rmse:.4g} / {own.crps:.4g} | | {own.coverage:.1%} | {own.top:.1%} |",
                flush=True,
            )
    rmse, crps = np.transpose(ratios)
    print(f"| mean | | | | | {rmse.mean():.3f} / {crps.mean():.3f} | | |\n")
    targets = {
        "RMSE ratio at most 1.02 on each pair, and 0.98 on average": rmse.max() <= 1.02 and rmse.mean() <= 0.98,
        "CRPS ratio below 1 on each pair": crps.max() < 1,
        "coverage of 90% to 97%, and at least 88% in the top fifth": all(coverages),
        "as a further aim, mean ratios of 0.95 and 0.90": rmse.mean() <= 0.95 and crps.mean() <= 0.90,
    }
    for target, reached in targets.items():
        print("reached" if reached else "MISSED", target)


def timing(pairs: dict[str, Pair]) -> None:
    print("| Pair | Seconds for the whole call | Printed score |\n|---|---|---|")
    for name, pair in pairs.items():
        start = time.perf_counter()
        score = pair.assimilate(pair.sites).summary["score"]["analysis"]
        print(f"| {name} | {time.perf_counter() - start:.1f} | {score:.4g} |", flush=True)


def main() -> None:
    tables = {"accuracy": accuracy, "timing": timing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables, nargs="?", default="accuracy")
    parser.add_argument("--pairs", nargs="+", default=list(KNOWN))
    args = parser.parse_args()
    if not (folder := os.environ.get("HYVAR_TEST_DATA")):
        parser.error("set HYVAR_TEST_DATA to the folder that holds real/")
    tables[args.table]({name: Pair(Path(folder) / "real" / name) for name in args.pairs})


if __name__ == "__main__":
    main()
