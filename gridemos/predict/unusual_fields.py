"""Notice a field that lies far from all that was trained on, as one in other units does."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridemos.errors import warn

#: Standard deviations from a field's usual value.
FAR = 10.0
#: A far field makes a forecast doubtful if it changes it by this share of a typical error.
NOTABLE = 0.25
#: With fewer cases, a location's standard deviation may be far too small by chance.
FEWEST_CASES = 8


class UnusualFields:
    """Counts the cases of one block that each field made doubtful."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, names: Sequence[str], doubtful: Sequence[np.ndarray]) -> None:
        for name, where in zip(names, doubtful, strict=True):
            self._counts[name] += int(np.count_nonzero(where))

    def warn_if_common(self, location: np.ndarray) -> None:
        """Weather makes a few cases unusual, and only their status tells. A mistake makes most."""
        for name, count in self._counts.items():
            if count and 2 * count > np.count_nonzero(~np.isnan(location)):
                warn(
                    f"The predictor {name!r} lies over {FAR:g} standard deviations from the values "
                    "that were trained on, so the forecast is doubtful (status extrapolated). "
                    "Check its units and its code for missing values, or leave it out of this run."
                )
