"""The search for classes in a sample of the rows, over a range of K.

Each row has one class and one pose here, and many candidates are worked on at once. The search
starts from k-means. It then walks up the range by cutting a class in two, and down by dropping one.
The rows are aligned again after each step, since they always suit the classes that aligned them.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._util.clock import Clock
from ..selection import principal_axes

# A smaller variance is lost in single precision.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class ClassSearchSettings:
    """More starts, sweeps and proposals depend less on the seed, and take longer."""

    starts: int = 6
    steps: int = 4
    """Of k-means."""
    classes_per_seed: int = 3
    """A seed is the best of one row for every so many classes. The best of many tends to cut a
    large class in two, and a single one is likelier to find a small class."""
    furthest: float = 6.0
    """In seeding, a row counts as no further off than this many times the median row's energy."""
    gains: tuple[float, float] = (0.4, 2.0)
    """Every other start may fit a signal to a row by a factor in this range."""
    sweeps: int = 2
    """Up and down the range of K."""
    depth: int = 2
    """For a given K, that range begins so many classes lower."""
    proposals: int = 24
    proposal_steps: int = 6
    kept: int = 2
    """A step proposes so many cuts, settles each by so many steps, and aligns the best few."""
    same: float = 0.85
    """Two proposals are the same if each class overlaps one of the other's by this share."""
    patience: float = 0.15
    """What a partition loses in its score each time it is a step's start, so others get a turn."""
    settling_steps: int = 2
    """Long runs drift toward cutting off the tail of a class."""
    rank: int = 8
    rows_per_direction: int = 8
    numbers_per_direction: int = 3
    """Rows vary within a class along ``rank`` directions, or one for so many rows or numbers."""
    components: int = 16
    """Classes are scored in so many principal components of the aligned rows."""
    power_of_size: float = 0.2
    sized: tuple[float, float] = (0.1, 10.0)
    """Large rows vary more, so each is scored over this power of its size, for energies in that
    range. With less, classes form by size. With more, they form by how noisy the rows then are."""
    pooled_rows: float = 10.0
    """A class's covariance is drawn toward the pooled one, as if by so many more rows."""
    least_variance: float = 0.5
    """No direction counts as having less than this share of the noise's variance."""
    degrees: float = 30.0
    """Of Student's t. Under a Gaussian, a few stray rows would earn a class."""
    background: float = 8.0
    """A row scores at least as noise of its own size does, less this many log units."""
    unexplained: float = 0.3
    far: float = 5.0
    """A row is in no class if that leaves this share of its energy, and it is so many times further
    off than usual, or fainter. Otherwise garbage would earn a class by its covariance alone."""
    prices: tuple[float, float] = (0.8, 2.0)
    share_of_best: float = 0.45
    """Classes must gain log likelihood for each unit of their weights' entropy, so that a cut pays
    for each row of the class that it cuts. Within those limits, the price is this share of what the
    most distinct classes gain. With less, slight variants of a large class become classes."""
    entropy_of_class: float = 0.075
    """Each class counts as so much more entropy, however small it is."""
    least_entropy: float = 0.1
    """So does the first cut in setting the price, or a few stray rows would set it."""
    gain_of_whole: float = 0.3
    """What the classes of all the rows must gain in a half, to replace that half's own."""


class Alignable(Protocol):
    """Rows as real numbers, in a unit in which the median row has a norm of one."""

    @property
    def values(self) -> Tensor:
        """``(n, D)``."""

    @property
    def freedom(self) -> int:
        """How many of those numbers are free."""

    def take(self, places: slice) -> Self:
        """Some of the rows."""

    def match(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """``(..., n)`` each: the best inner products with ``(..., D)`` means, and their poses."""

    def aligned(self, poses: Tensor) -> Tensor:
        """``(..., n, D)``: the rows, moved back by ``(..., n)`` poses."""

    def means(self, members: Tensor, poses: Tensor) -> Tensor:
        """``(B, K, D)``, of ``(B, K, n)`` members at ``(B, n)`` poses, and all lying alike."""

    def described(self, poses: Tensor) -> Tensor:
        """The aligned rows, without what does not tell of their classes."""

    def framed(self, members: Tensor, poses: Tensor, variance: float) -> Self:
        """The same rows, held to the poses that are usual among ``(K, n)`` members."""


class Partition(NamedTuple):
    K: int
    classes: Tensor
    """``(n,)``. The background is class ``K``."""
    poses: Tensor
    points: Tensor = torch.empty(0)
    """``(n, components)``: the aligned rows."""
    score: float = math.nan
    """The mean log likelihood of a row that is left out of its class."""
    fitted_score: float = math.nan
    """The same with the row in its class."""


@dataclass(frozen=True, eq=False)
class ClassSearch:
    rows: Alignable
    generator: torch.Generator
    clock: Clock
    settings: ClassSearchSettings
    variance: float = 1.0
    """Of the noise. Scores can be compared only under the same one."""

    def prepared(self, K: int) -> tuple[Self, Partition]:
        """With the poses and the noise that k-means finds; and its classes, which have no score."""
        classes, poses, distances = self._k_means(K)
        best = int(distances.sum(1).argmin())
        members, poses = members_of(classes[best], K), poses[best]
        aligned = self.rows.aligned(poses)
        residuals = aligned - _means(members, aligned)[classes[best]]
        noise = float(principal_axes(residuals, self._rank + 1)[0][-1])
        rows = self.rows.framed(members, poses, float(distances[best].median()) / self.rows.freedom)
        search = replace(self, rows=rows, variance=max(noise, _ROUNDING))
        return search, Partition(K, classes[best], poses)

    def run(self, fewest: int, most: int, *, each: bool = False) -> dict[int, Partition]:
        """The best partitions by K, from sweeps between ``fewest`` classes and ``most``.

        The last sweep ends at ``most``, unless ``each`` K is wanted. If time runs out, only that
        one is sure to be there.
        """
        found: dict[int, list[Partition]] = defaultdict(list)
        turns: Counter[tuple[int, int]] = Counter()
        found[most] = self.settled(*self._k_means(most)[:2], most)
        if fewest < most and not self.clock.expired():
            starts = min(fewest, 2)
            found[fewest] = self.settled(*self._k_means(fewest, starts)[:2], fewest)
        up = [(K, K + 1) for K in range(fewest, most + 1)]
        down = [(K + 1, K) for K in range(most, max(fewest, 2) - 1, -1)]
        steps = (up + down) * (self.settings.sweeps - 1) + up + (down if each else down[:1])
        for before, K in steps if most > 1 else []:
            if self.clock.expired():
                break
            start = max(
                found[before], key=lambda p: p.score - self.settings.patience * turns[id(p), K]
            )
            turns[id(start), K] += 1
            found[K] += self._step(start, K)
        return {K: max(found[K], key=lambda p: p.score) for K in sorted(found) if most >= K}

    def plainest(self, found: Partition) -> Partition:
        """Of it and of k-means, the classes that are likelier in white noise. They have no score.

        The score is for rows that vary. If only noise does, and above all if it is strong, it
        prefers a class of outliers, or one large class, to classes that overlap.
        """
        K, (classes, poses, _) = found.K, self._k_means(found.K)
        classes = torch.cat([classes, found.classes[None]])
        poses = torch.cat([poses, found.poses[None]])
        means = self.rows.means(members_of(classes, K), poses)
        products, poses = self.rows.match(means)
        classes = (_squares(means)[..., None] - 2 * products).min(1).indices
        poses, members = _of_class(poses, classes), members_of(classes, K)
        distances = _squares(self.rows.aligned(poses) - members.mT @ means).clamp_min(_ROUNDING)
        # Each row has a noise level of its own, so outliers count little.
        least = distances.median(1).values.min()
        best = int(distances.clamp_min(least / self.settings.far).log().sum(1).argmin())
        classes = self._without_strays(classes, distances, K)
        return Partition(K, classes[best], poses[best])

    def costs(self, partitions: dict[int, Partition]) -> Tensor:
        """For K = 1, 2, ...: the lowest is the K to choose.

        A row is too likely in its class, and as much too unlikely when it is left out. The mean of
        the two scores is what the class would gain if its signal and covariance were known.
        """
        settings, best, optimism, parts = self.settings, -math.inf, 0.0, []
        for K, partition in partitions.items():
            if partition.score > best:  # Otherwise the last class only fits noise.
                best, optimism = partition.score, partition.fitted_score - partition.score
            entropy = float(torch.special.entr(members_of(partition.classes, K).mean(1)).sum())
            parts.append((partition.score + optimism / 2, entropy + settings.entropy_of_class * K))
        gains, entropies = (torch.tensor(parts).double() - torch.tensor(parts[0])).T
        steepest = float((gains / (entropies.clamp_min(0) + settings.least_entropy)).max())
        price = min(max(settings.share_of_best * steepest, settings.prices[0]), settings.prices[1])
        costs: Tensor = price * entropies - gains
        return costs

    def halves(self, whole: Partition) -> Tensor | None:
        """``(2, n, K)``: every row's probabilities, by a search in each half of the rows alone.

        A half's short search may simply miss the better classes, which is no instability. So it
        takes those of the ``whole`` if its own rows clearly prefer them.
        """
        K, count, found = whole.K, len(whole.classes), []
        if K == 1 or count < 2 * K:
            return None
        brief = replace(self.settings, starts=self.settings.starts // 2, sweeps=1)
        for half in (slice(0, None, 2), slice(1, None, 2)):
            if self.clock.expired():
                return None
            search = replace(self, rows=self.rows.take(half), settings=brief)
            own = search.run(K - 1, K)[K]
            [given] = search.settled(whole.classes[None, half], whole.poses[None, half], K)
            own = given if given.score > own.score + self.settings.gain_of_whole else own
            classes, poses = torch.full((1, count), K), torch.zeros(1, count)
            classes[0, half], poses[0, half] = own.classes, own.poses
            found.append(self._log_odds(classes, poses, K)[0][0].softmax(0).T)
        return torch.stack(found).double()

    # With the rows' poses. Classes and poses are (B, n), for B candidates.

    def _k_means(self, K: int, starts: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Classes, poses and squared distances, from k-means++ (Arthur and Vassilvitskii, 2007)."""
        settings, values = self.settings, self.rows.values
        each, energies = torch.arange(starts or settings.starts), values.square().sum(1)
        has_gains = (each % 2 == 0)[:, None, None]

        def match(means: Tensor) -> tuple[Tensor, Tensor]:
            products, poses = self.rows.match(means)
            squares = means.square().sum(2, keepdim=True).clamp_min(1e-30)
            gains = (products / squares).clamp(*settings.gains).where(has_gains, 1.0)
            return (energies + gains * (gains * squares - 2 * products)).clamp_min(1e-9), poses

        nearest = values.new_full((len(each), len(values)), settings.furthest)
        seeds: list[Tensor] = []
        for _ in range(K):
            tries = math.ceil(K / settings.classes_per_seed)
            drawn = values[torch.multinomial(nearest, tries, True, generator=self.generator)]
            distances = match(drawn)[0].minimum(nearest[:, None])
            best = distances.sum(2).argmin(1)
            nearest, seeds = distances[each, best], [*seeds, drawn[each, best]]
        means = torch.stack(seeds, 1)
        for _ in range(settings.steps):
            distances, poses = match(means)
            distances, classes = distances.min(1)
            poses = _of_class(poses, classes)
            means = self.rows.means(members_of(classes, K), poses)
        return classes, poses, distances

    def _log_odds(self, classes: Tensor, poses: Tensor, K: int) -> tuple[Tensor, Tensor, Tensor]:
        """``(B, K, n)`` each: the classes' log odds, the poses, and the residuals' squares.

        All classes vary along the same few directions, and those count for less.
        """
        members = members_of(classes, K)
        means = self.rows.means(members, poses)
        poses = self.rows.match(means)[1]
        own = self.rows.aligned(_of_class(poses, classes)) - members.mT @ means
        shares = members.sum(1)[..., None]
        variances, axes = principal_axes(own * shares / shares.mean(1, True).sqrt(), self._rank + 1)
        variances = variances.clamp_min(_ROUNDING)
        axes = axes * (1 - variances[:, -1:] / variances).sqrt()[..., None]
        squares = []
        for k in range(K):
            residuals = self.rows.aligned(poses[:, k]) - means[:, k, None]
            squares.append(_squares(residuals) - _squares(residuals @ axes.mT))
        priors, left = members.sum(2, keepdim=True).log(), torch.stack(squares, 1)
        return priors - left / (2 * variances[:, -1:, None]), poses, left

    def settled(self, classes: Tensor, poses: Tensor, K: int) -> list[Partition]:
        """After a few steps in which the classes may vary, and with their scores."""
        for _ in range(self.settings.settling_steps):
            log_odds, poses, squares = self._log_odds(classes, poses, K)
            nearest, counts = log_odds.max(1).indices, members_of(classes, K).sum(2)
            poses, squares = _of_class(poses, nearest), _of_class(squares, nearest)
            # A row is measured from the mean of the others, or a few stray ones would be a class.
            counts = counts.gather(1, nearest)
            left_out = (squares + _ROUNDING) / (1 - 1 / counts) ** 2
            classes = self._without_strays(nearest, squares.where(nearest != classes, left_out), K)
        unit = math.sqrt(self.settings.least_variance * self.variance)
        described = self.rows.described(poses) / unit
        energies, freedom = _squares(described), self.rows.freedom
        levels = (energies / freedom).clamp_min(1)
        background = -(freedom * levels.log() + energies / levels) / 2 - self.settings.background
        sizes = _squares(self.rows.values).clamp(*self.settings.sized)[:, None].sqrt()
        inside, described = (classes < K)[..., None], described / sizes**self.settings.power_of_size
        centred = described - (described * inside).sum(1, True) / inside.sum(1, True)
        points = centred @ principal_axes(centred * inside, self.settings.components)[1].mT
        scores = class_log_likelihoods(points, classes, nearest, K, self.settings)
        scores -= (_squares(centred) - _squares(points)) / 2
        means = scores.maximum(background).mean(2).T.tolist()
        each = zip(classes, poses, points, means, strict=True)
        return [Partition(K, *own, *mean) for *own, mean in each]

    def _without_strays(self, classes: Tensor, squares: Tensor, K: int) -> Tensor:
        """With the background for rows of odd squared residuals, unless that would be most."""
        usual, energies = squares.median(1, keepdim=True).values, _squares(self.rows.values)
        is_odd = (squares > self.settings.far * usual) | (self.settings.far * energies < usual)
        strays = is_odd & (squares > self.settings.unexplained * energies)
        return classes.where(~strays | (2 * strays.sum(1, True) > strays.shape[1]), K)

    def _step(self, start: Partition, K: int) -> list[Partition]:
        """To a class more or a class less."""
        inside = start.classes < start.K
        points, classes = start.points[inside], start.classes[inside]
        proposed = (self._cuts if K > start.K else self._drops)(points, classes, start.K)
        scores = class_log_likelihoods(points, proposed, proposed, K, self.settings)[0]
        # A class of one row has no finite score, and such proposals come last.
        order = scores.clamp_min(scores[scores.isfinite()].sum().clamp_max(0)).sum(1).argsort()
        chosen = _distinct(proposed[order.flip(0)], K, self.settings)
        classes = torch.full((len(chosen), len(inside)), K)
        classes[:, inside] = chosen
        if K > start.K and (~inside).sum() > 1:
            # The background, whose number is the new class's, may be a class that was missed.
            classes = torch.cat([classes, start.classes[None]])
        means = self.rows.means(members_of(classes, K), start.poses.expand_as(classes))
        return self.settled(classes, _of_class(self.rows.match(means)[1], classes), K)

    # Proposals, which leave the poses alone.

    def _drops(self, points: Tensor, classes: Tensor, K: int) -> Tensor:
        """Each without one of the classes that their rows miss least."""
        members = members_of(classes, K)
        distances = torch.cdist(_means(members, points), points).square()
        others, nearest = distances.scatter(0, classes[None], torch.inf).min(0)
        losses = members @ (others - distances.gather(0, classes[None])[0])
        dropped = losses.argsort()[: self.settings.proposals, None]
        proposed = nearest.where(classes == dropped, classes)
        return proposed - (proposed > dropped).long()

    def _cuts(self, points: Tensor, classes: Tensor, K: int) -> Tensor:
        """Each with the class of a far row cut in two, and then settled as a Gaussian mixture.

        They differ in whether distances are whitened, in how far that row tends to be, and in
        whether the cut goes through the class's mean or halfway to the row.
        """
        settings, each = self.settings, torch.arange(self.settings.proposals)
        points, eye = points.double(), torch.eye(points.shape[1]).double()
        noise = eye / settings.least_variance
        plain = points - _means(members_of(classes, K).double(), points)[classes]
        root = torch.linalg.cholesky(plain.T @ plain / len(points) + noise)
        white = torch.linalg.solve_triangular(root, plain.T, upper=False).T
        residuals = torch.stack([plain, white]).float()[each % 2]
        chances = _squares(residuals).double() ** (1 + (each % 3 == 0))[:, None] + 1e-9
        far = torch.multinomial(chances, 1, generator=self.generator)[:, 0]
        along = (residuals @ residuals[each, far, :, None])[..., 0]
        same = classes == classes[far, None]
        through_mean = (residuals @ (residuals.mT @ (along * same)[..., None]))[..., 0] > 0
        halfway = along > along[each, far, None] / 2
        cut = same & through_mean.where((each // 2 % 2 == 0)[:, None], halfway)
        classes, total = classes.where(~cut, K), points.T @ points
        for _ in range(settings.proposal_steps):
            members = members_of(classes, K + 1).double()
            counts, means = members.sum(2, keepdim=True), _means(members, points)
            within = (total - means.mT @ (counts * means)) / len(points) + noise
            slopes = torch.linalg.solve(within, means.mT).mT
            offsets = counts.log() - (slopes * means).sum(2, keepdim=True) / 2
            classes = (slopes @ points.T + offsets).max(1).indices
        return classes

    @property
    def _rank(self) -> int:
        settings, rows = self.settings, self.rows
        by_rows = len(rows.values) // settings.rows_per_direction
        return min(settings.rank, by_rows, rows.freedom // settings.numbers_per_direction)


def class_log_likelihoods(
    points: Tensor, classes: Tensor, nearest: Tensor, K: int, settings: ClassSearchSettings
) -> Tensor:
    """``(2, B, n)``: of each point and its class, with the point left out of that class and in it.

    Each class has a covariance of its own. Cutting a smooth range of shapes in two then gains
    little, and a true class gains much. The unit is the least deviation in any direction. The
    ``points`` are ``(B, n, d)``, or ``(n, d)`` for all ``(B, n)`` classes. One in the background
    shapes no class, and is scored in its ``nearest``.
    """
    points, members, (n, d) = points.double(), members_of(classes, K).double(), points.shape[-2:]
    pairs = (points[..., None] * points[..., None, :]).flatten(-2)
    counts, means = members.sum(2), _means(members, points)
    outer = counts[..., None, None] * means[..., None] * means[..., None, :]
    scatters, totals = (members @ pairs).view_as(outer) - outer, counts + settings.pooled_rows
    scatters = scatters + settings.pooled_rows / n * scatters.sum(1, keepdim=True)
    roots = torch.linalg.cholesky_ex(scatters / totals[..., None, None] + torch.eye(d)).L
    precisions = torch.cholesky_inverse(roots)
    slopes = (precisions @ means[..., None])[..., 0]
    squares = precisions.flatten(2) @ pairs.mT - 2 * slopes @ points.mT
    squares = _of_class(squares + (slopes * means).sum(2, keepdim=True), nearest).clamp_min(0)
    count, total, volume = (
        by_class.gather(1, nearest)
        for by_class in (counts, totals, roots.diagonal(0, 2, 3).log().sum(2))
    )
    left, nu = (1 - squares / total).clamp_min(0.01), settings.degrees
    left, others = left.where(classes < K, 1.0), count - (classes < K).double()
    without = squares / left * (count / others) ** 2
    tails = (nu + d) * (torch.stack([without, squares]) / nu).log1p()
    tails[0] += left.log()
    scores = (others / n).log() - volume - tails / 2
    return scores.where(others > 0, -torch.inf)


def members_of(classes: Tensor, K: int) -> Tensor:
    """``(..., K, n)`` ones and zeros, of ``(..., n)`` classes."""
    return (classes[..., None, :] == torch.arange(K)[:, None]).float()


def _means(members: Tensor, values: Tensor) -> Tensor:
    return members @ values / members.sum(-1, keepdim=True).clamp_min(1)


def _of_class(values: Tensor, classes: Tensor) -> Tensor:
    """``(B, n)``, from ``(B, K, n)``. The background gets the last class's."""
    return values.gather(1, classes.clamp_max(values.shape[1] - 1)[:, None])[:, 0]


def _squares(values: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(values, dim=-1)
    return norms.square()


def _distinct(proposed: Tensor, K: int, settings: ClassSearchSettings) -> Tensor:
    """The first few of ``(B, n)`` partitions that differ from one another."""
    chosen: list[Tensor] = []
    while len(proposed) and len(chosen) < settings.kept:
        chosen.append(proposed[0])
        both = members_of(proposed, K) @ members_of(proposed[0], K).T
        overlaps = (2 * both + 1e-9) / (both.sum(1, True) + both.sum(2, True) + 1e-9)
        proposed = proposed[overlaps.amax(1).amin(1) < settings.same]
    return torch.stack(chosen)
