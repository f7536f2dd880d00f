"""Fitting all intervals at once, when shared parameters or a learned prior tie them together.

Each round is one pass over the data, which fits the gains and gives the slope for everything else. The weights and the
normal matrices are renewed only when the fit has changed them. In between, the rounds' steps are combined by Anderson
acceleration (Walker and Ni 2011), which on a linear problem is GMRES. Nothing here reads the data, and the same
results of the tasks always lead to the same next tasks, so a journal of those results can resume the fit.
"""

from collections import deque
from itertools import groupby

import numpy as np

from psc_cli import log
from psc_cli.execution import Pool
from psc_cli.solutions.types import Learned
from psc_cli.solve.kinds.protocol import Directions
from psc_cli.solve.linearise import Linearised
from psc_cli.solve.model_error import Scatter
from psc_cli.solve.outcome import Uncertainty, common_errors
from psc_cli.solve.plan import Plan
from psc_cli.solve.smoothing import IntervalPrior
from psc_cli.solve.step import Normals, Space, Steps, System, Vector
from psc_cli.solve.tasks import Conclude, Held, Linearise, Run, Task, Values
from psc_cli.solve.trust import LONGEST_STEP, STALE, constrained

ROUNDS = 40
_MEMORY = 12  # rounds
_LEARNING = 4  # rounds after a renewal in which the priors are still adjusted
_SETTLED = 0.15  # sigma, as an rms over the parameters
_NOISE_CHANGE = 1.15  # in variance, beyond which the weights are out of date
_PLATEAU = 0.7  # a round that leaves more than this share of chi-square has no gross error left to remove
_BATCHES = 4  # of the intervals of a field, if each task has a fixed cost


class JointFit:
    """The state of such a fit. `starts` (interval, m) are the dish parameters to begin with."""

    def __init__(self, plan: Plan, pool: Pool, starts: np.ndarray | None = None) -> None:
        self.plan, self.pool, self.kinds = plan, pool, plan.shared_kinds
        self.ranges = plan.ranges(plan.intervals[len(plan.intervals) // 2])
        dishes = np.zeros((len(plan.intervals), len(self.ranges))) if starts is None else starts / self.ranges
        self.point = Vector(dishes, [np.zeros(kind.size) for kind in self.kinds])
        self.prior = IntervalPrior(plan.dish_kinds, plan.intervals, plan.smooth)
        self.history: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)  # points, and the data's slopes there
        self.latest: list[Linearised] = []
        self.rounds, self.is_settled, self.inflation = 0, False, 1.0
        self._since_renewal, self._excess, self._is_complete = 0, 1.0, False

    @property
    def values(self) -> Values:
        return {kind.name: own for kind, own in zip(self.kinds, self.point.shared, strict=True)}

    def converge(self, run: Run, rounds: int = ROUNDS) -> None:
        """Go on until the steps no longer matter, or for that many `rounds`."""
        renew = True
        while self.rounds < rounds and not self.is_settled:
            self.rounds += 1
            before = self._excess
            self._linearise(run, renew)
            if not self.normals.dishes.any():
                self._is_complete = self.is_settled = True
                return
            is_small, fall = self._step(), self._excess / before
            moved = float(np.abs(self.point.dishes - self._renewed_at).max())
            is_stale = moved > STALE or abs(np.log(self._excess)) > np.log(_NOISE_CHANGE) or not self._is_complete
            is_level = (_PLATEAU < fall < 1.1 and not renew) or self._since_renewal >= _MEMORY // 2
            renew = is_stale and (is_small or is_level or moved > LONGEST_STEP / 2)
            self.is_settled = is_small and not is_stale

    def _held(self, number: int, renew: bool) -> Held:
        last = self.latest[number] if self.latest else None
        gains, weighting = last.gains if last else np.zeros(0), last.weighting if last and not renew else None
        return Held(self.plan.intervals[number], self.point.dishes[number] * self.ranges, gains, weighting)

    def _batches(self) -> list[list[int]]:
        batches, intervals = [], self.plan.intervals
        for field, group in groupby(
            sorted(range(len(intervals)), key=lambda k: intervals[k].field), lambda k: intervals[k].field
        ):
            numbers = list(group)
            count = min(_BATCHES, len(numbers)) if any(kind.is_batched(field) for kind in self.kinds) else len(numbers)
            batches += [own.tolist() for own in np.array_split(numbers, count)]
        return batches

    def _linearise(self, run: Run, renew: bool) -> None:
        """One pass over the data. A large kind can give its directions only once the data have been surveyed."""
        values, batches = self.values, self._batches()
        directions = {
            kind.name: kind.directions(values[kind.name])
            for kind in self.kinds
            if renew and (self.latest or not kind.is_large)
        }
        asked = {name: (own.vectors.shape[1], own.recipe) for name, own in directions.items()} if renew else None
        tasks: list[Task] = [Linearise([self._held(k, renew) for k in batch], values, asked) for batch in batches]
        slopes, found, normal = [np.zeros(kind.size) for kind in self.kinds], {}, 0
        surveys: dict[str, list[np.ndarray]] = {kind.name: [] for kind in self.kinds}
        for batch, result in zip(batches, run(tasks, f"round {self.rounds}"), strict=True):
            found |= dict(zip(batch, result.intervals, strict=True))
            normal = normal + result.normal
            for kind, slope in zip(self.kinds, slopes, strict=True):
                slope += result.slopes[kind.name]
                if renew:
                    surveys[kind.name] = [kind.joined([*surveys[kind.name], result.surveys[kind.name]])]
        self.latest = [found[number] for number in range(len(found))]
        weights = [own.freedom + 1e-9 for own in self.latest]
        self._excess = float(np.average([own.excess for own in self.latest], weights=weights))
        self._since_renewal = 0 if renew else self._since_renewal + 1
        if renew:
            self._renew(directions, np.asarray(normal), surveys)
        self.history.append((self.point, Vector(np.array([own.slope for own in self.latest]) * self.ranges, slopes)))

    def _renew(
        self, directions: dict[str, Directions], normal: np.ndarray, surveys: dict[str, list[np.ndarray]]
    ) -> None:
        from scipy import linalg, sparse

        m, spaces = len(self.ranges), []
        rows = np.array([own.normal for own in self.latest]) * self.ranges[:, None]
        for kind, values in zip(self.kinds if rows.any() else (), self.point.shared, strict=False):
            vectors = directions[kind.name].vectors if kind.name in directions else sparse.csr_array((kind.size, 0))
            spaces.append(Space(kind, vectors, kind.curvature(surveys[kind.name][0], values, self.pool)))
        mixing = (
            linalg.block_diag(np.zeros((0, 0)), *(space.mixing for space in spaces)) if rows.any() else normal[:, :0]
        )
        self.normals = Normals(rows[..., :m] * self.ranges, rows[..., m:] @ mixing, mixing.T @ normal @ mixing, spaces)
        self._renewed_at, self._is_complete = self.point.dishes, len(directions) == len(self.kinds)
        self.history.clear()

    def _step(self) -> bool:
        """Adjust the priors, and move. Says whether the move was too small to matter."""
        if self._since_renewal <= _LEARNING:
            self.inflation = Scatter(*np.sum([own.scatter for own in self.latest], axis=0)).inflation
            self.scale = 1 / (self._excess * self.inflation)
            self.prior.learn(
                self.scale * self.normals.dishes, self.point.dishes, self.scale * self.history[-1][1].dishes
            )
            for kind in self.kinds:
                kind.adjust(self.scale)
        system = self._system()
        if not self._since_renewal:
            self._free = constrained(self.plan.layout, np.sqrt(system.variances(marginal=False)))
        if not (self._free | ~self.normals.dishes.any(axis=-1)).all():
            system = System(self.normals, self.prior, self.scale, self._free)
        points, slopes = (Vector.stacked(list(own)) for own in zip(*self.history, strict=True))
        steps = system.steps(points, slopes, self.pool)
        self.point, start = self._limited(points.plus(steps.vectors).mixed(_anderson(steps.products))), self.point
        self._variances, self._last_step = steps.variances, self.point.dishes - start.dishes
        if self._since_renewal < _LEARNING:
            for kind, mean, variance in zip(self.kinds, steps.means, steps.variances, strict=True):
                kind.prior.learn(mean, variance)
        return self._is_small(system, steps)

    def _system(self) -> System:
        return System(self.normals, self.prior, self.scale, np.ones(self.point.dishes.shape, bool))

    def _limited(self, wanted: Vector) -> Vector:
        """The trust region: no parameter moves further than the linear model reaches."""
        shared = [
            own.clip(start - kind.longest_step, start + kind.longest_step)
            for kind, own, start in zip(self.kinds, wanted.shared, self.point.shared, strict=True)
        ]
        return Vector(wanted.dishes.clip(self.point.dishes - LONGEST_STEP, self.point.dishes + LONGEST_STEP), shared)

    def _is_small(self, system: System, steps: Steps) -> bool:
        measured = [
            (1 - own / kind.prior.variances).clip(0).sum()
            for kind, own in zip(self.kinds, steps.variances, strict=True)
        ]
        distance = np.sqrt(max(steps.products[-1, -1], 0) / max(self._free.sum() + sum(measured), 1))
        moved = np.sqrt((self._last_step**2 / system.variances())[self._free].sum() / max(self._free.sum(), 1))
        log.debug(
            "round %d%s: chi-square x %.4g, model errors x %.3g; %.3g sigma from the minimum, dishes moved %.3g sigma",
            *(self.rounds, " (renewed)" * (not self._since_renewal), self._excess, self.inflation, distance, moved),
        )
        return bool(max(distance, moved) < _SETTLED)

    def conclusions(self) -> tuple[list[Task], Values]:
        """The last tasks, and the errors of the shared kinds. A fit that has not settled is unsure of its last step."""
        layout, tasks, values = self.plan.layout, [], self.values
        if not self.normals.dishes.any():
            unknown = Uncertainty(self.ranges, self.ranges[layout.shared_index[:, 0]], 1.0)
            return [Conclude(self._held(k, True), values, unknown) for k in range(len(self.latest))], values
        system = self._system()
        for number, step in enumerate(self._last_step * (not self.is_settled)):
            covariance = system.covariance(number) + np.outer(step, step)
            errors = np.sqrt(np.abs(covariance.diagonal()))
            common = common_errors(layout, covariance * self.ranges * self.ranges[:, None], errors)
            tasks.append(
                Conclude(self._held(number, True), values, Uncertainty(errors * self.ranges, common, self.inflation))
            )
        return list(tasks), {kind.name: np.sqrt(own) for kind, own in zip(self.kinds, self._variances, strict=True)}

    def learned(self) -> list[Learned]:
        if not self.normals.dishes.any():
            return []
        return [*self.prior.learned(self.ranges), *(own for kind in self.kinds for own in kind.learned())]


def _anderson(products: np.ndarray) -> np.ndarray:
    """The shares, which sum to 1, of the combination of steps that is shortest; `products` are theirs."""
    sizes = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    shares = np.linalg.solve(products / sizes / sizes[:, None] + 1e-9 * np.eye(len(sizes)), sizes.min() / sizes) / sizes
    return shares / shares.sum()
