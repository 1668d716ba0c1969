"""Warn of a field that predicts the outcome too well to have been known in advance."""

from collections.abc import Iterable

import numpy as np

from gridemos.errors import warn

_TOO_WELL_EXPLAINED = 0.8


def warn_of_leaks(fields: Iterable[str], shares: Iterable[np.ndarray]) -> None:
    """``shares`` are those of the error variance that each field explains, such as by lead."""
    for field, share in zip(fields, shares, strict=True):
        if np.median(share) > _TOO_WELL_EXPLAINED:
            warn(
                f"The predictor {field!r} explains over {_TOO_WELL_EXPLAINED:.0%} of the "
                "forecast's error variance. If it holds observations or an analysis, it was not "
                "known at issue time, and scores will look too good. Give only fields that were."
            )
