"""The readers behind ``open_forecast`` and ``open_observations``.

`sources` lists the files. `arrays` reads NetCDF, Zarr and GRIB: it opens each with `formats`,
picks from its `variables`, labels it with `labelling` and puts all together with `joining`.
`tables` reads delimited text, Parquet and pandas frames.
"""
