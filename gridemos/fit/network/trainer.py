"""The two tasks of a refit date: to train its network, and to give that a weight in the blend."""

import logging
from typing import Any, NamedTuple

import numpy as np

from gridemos.core.network.blend import blend_weights
from gridemos.core.network.training import (
    FEWEST_DAYS,
    LEAD,
    Candidate,
    Problem,
    Trained,
    explained_shares,
    lead_index,
    scores_as_issued,
    train,
)
from gridemos.errors import Option, warn
from gridemos.fit.leaks import warn_of_leaks
from gridemos.fit.network.schedule import DAY_SECONDS, END

_log = logging.getLogger("gridemos")


class Runs(NamedTuple):
    """Some runs of the table of cases, in blocks of runs."""

    times: np.ndarray
    blocks: list


class Trainer(NamedTuple):
    problem: Problem
    #: For each lead in rising order, the seconds from a run's time until its outcome is known.
    waits: np.ndarray
    seed: int
    #: The position of each of the user's fields among the inputs.
    fields: dict[str, int]
    newest_date: int

    def train(self, date: int, runs: Runs, count: str) -> Candidate:
        _log.info("Training network %s", count)
        table, day = self._known_by(date, runs)
        network = train(self.problem, table, day, self._random(date))
        # In a blend the linear model warns of leaks, and forecasts while there is no network.
        if date == self.newest_date and not self.problem.blended:
            warn_of_leaks(self.fields, explained_shares(self.problem, table, self.fields.values()))
            if not network.arrays.by_lead[1].any():
                self.warn_of_no_network()
        return network

    def warn_of_no_network(self) -> None:
        needs = f"{self.problem.min_cases} observed cases from at least {FEWEST_DAYS} days"
        remedy: Any = ". Give more runs"
        if self.newest_date != END:
            date = np.datetime64(self.newest_date // DAY_SECONDS, "D")
            remedy = f" before its refit date, {date}. Give earlier runs or a shorter "
            remedy = remedy, Option("refit_every")
        warn(
            f"No network can be trained: it needs {needs}",
            remedy,
            (", or add ", Option("preset", "auto"), ", which forecasts from the first days."),
        )

    def weigh(
        self, date: int, network: Candidate, earlier: list[tuple[Candidate, Runs]]
    ) -> Trained:
        """Give a network its weight, by how the ``earlier`` ones did on the runs after each."""
        if network.held_out is None:
            return network.arrays
        issued = (
            scores_as_issued(self.problem, each.arrays, *self._known_by(date, runs))
            for each, runs in earlier
        )
        by_lead, hours = network.arrays.by_lead.copy(), self.problem.lead_hours
        by_lead[0] *= blend_weights(
            [*filter(None, issued)],
            network.held_out,
            int(by_lead[1].sum()),
            hours,
            self._random(date),
        )
        return network.arrays._replace(by_lead=by_lead)

    def _known_by(self, date: int, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The cases whose outcome is known at ``date``, and the day on which each became known."""
        table = np.concatenate(runs.blocks)
        waits = self.waits[lead_index(self.problem.lead_hours, table[..., LEAD])]
        known_at = runs.times[:, None] + waits
        known = known_at <= date
        return table[known], known_at[known] // DAY_SECONDS

    def _random(self, date: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, abs(date) % END])
