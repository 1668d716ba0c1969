#!/bin/sh
# A daily job on synthetic data: sh examples/daily.sh [FOLDER]
# In operation, cron calls calibrate_day once for each run, with that day's files.
set -eu

work=${1:-gridemos-daily}
mkdir -p "$work/incoming"
cd "$work"

# Stands in for a forecasting centre: an archive to start from, then one day of files.
python - <<'END'
import gridemos

forecast, observations = gridemos.datasets.synthetic_stations(stations=6, days=31)
files = {
    "archive": forecast.sel(forecast_reference_time=slice("2024-01-30")),
    "archive-obs": observations.sel(time=slice("2024-01-30")),
    "2024-01-31": forecast.sel(forecast_reference_time=["2024-01-31"]),
    # The last three days, so that observations which came late fill in.
    "2024-01-31-obs": observations.sel(time=slice("2024-01-29", "2024-01-31")),
}
for name, data in files.items():
    gridemos.write(data, f"incoming/{name}.nc", overwrite=True)
END

# The first update fixes the model. The store keeps what later runs need.
if [ ! -d store ]; then
    gridemos update store incoming/archive.nc --obs incoming/archive-obs.nc \
        --preset auto --runs latest
fi

# Safe to repeat after any failure: a day that is in the store already changes nothing.
calibrate_day() {
    gridemos update store "incoming/$1.nc" --obs "incoming/$1-obs.nc" \
        -o "out/$1/prediction.nc" --overwrite
    gridemos products "out/$1/prediction.nc" -o "out/$1" --overwrite \
        --quantile 0.1,0.5,0.9 --exceedance 10,15 --members "incoming/$1.nc"
}

calibrate_day 2024-01-31  # in operation: "$(date -u +%F)"
