"""The fit of signals as a scikit-learn estimator. Imported on first use, since that is optional."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from ._util.checks import Array, check_count
from ._util.devices import CPU, moved
from .signals import Assignment, assign, distances, fit

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "MRAClustering needs scikit-learn 1.6 or later; install it with "
        "pip install 'torchmra[sklearn]'."
    ) from error


class MRAClustering(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Clustering of rows up to a shift, by :func:`fit` and :func:`assign`. Arrays go in and out.

    Parameters
    ----------
    n_clusters : int or "auto"
        The number of signals, ``K``.
    max_shift, channel_axis, model, refine, sigma, max_seconds, device
        As for :func:`fit`.
    random_state : int, RandomState or None
        A whole number is :func:`fit`'s seed.

    Attributes
    ----------
    cluster_centers_, weights_ : ndarray
        The signals, ``(K, L)`` or ``(K, C, L)``, and their ``(K,)`` weights.
    labels_, shifts_ : ndarray
        ``(N,)``: each fitted row's class and shift.
    stability_ : float or None
        How well fits to two halves of the rows agree, from 0 to 1.
    result_ : FitResult
        The whole fit; print it for its verdict.

    Examples
    --------
    >>> rows = np.stack([np.roll(np.hanning(32) ** (2 + 30 * (j % 2)), j) for j in range(40)])
    >>> labels = mra.MRAClustering(n_clusters=2, random_state=0).fit_predict(rows)
    >>> len(set(labels[0::2])), len(set(labels))
    (1, 2)
    """

    def __init__(
        self,
        n_clusters: int | Literal["auto"] = 3,
        *,
        max_shift: float | None = None,
        channel_axis: int | None = None,
        model: str | Sequence[str] = "auto",
        refine: bool | Literal["auto"] = "auto",
        sigma: float | None = None,
        max_seconds: float | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_shift = max_shift
        self.channel_axis = channel_axis
        self.model = model
        self.refine = refine
        self.sigma = sigma
        self.max_seconds = max_seconds
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the signals behind some rows.

        Parameters
        ----------
        X : array
            ``(N, L)``, or with one more axis for channels.
        y : None
            Ignored.

        Returns
        -------
        MRAClustering
            This estimator.
        """
        K, seed = self.n_clusters, self.random_state
        least = 1 if isinstance(K, str) else check_count(K, "n_clusters")
        rows = self._rows(X, ensure_min_samples=least, ensure_min_features=2)
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        options = self.get_params()
        del options["n_clusters"], options["random_state"]
        self.result_ = result = moved(fit(rows, K, seed=seed, **options), CPU)
        self.cluster_centers_, self.weights_ = result.signals.numpy(), result.weights.numpy()
        self.stability_, self._n_features_out = result.stability, len(result.weights)
        found = moved(assign(rows, result, device=self.device), CPU)
        self.labels_, self.shifts_ = found.classes.numpy(), found.shifts.numpy()
        return self

    def predict(self, X: Any) -> Array:
        """Classify rows.

        Parameters
        ----------
        X : array
            Rows like those that were fitted.

        Returns
        -------
        ndarray
            ``(N,)``: each row's most probable class.
        """
        return self._assign(X).classes.numpy()

    def predict_proba(self, X: Any) -> Array:
        """Compute the posterior over the classes.

        Parameters
        ----------
        X : array
            Rows like those that were fitted.

        Returns
        -------
        ndarray
            ``(N, K)``: the probability of each class.
        """
        return self._assign(X).probabilities.numpy()

    def transform(self, X: Any) -> Array:
        """Measure how far rows are from each signal.

        Parameters
        ----------
        X : array
            Rows like those that were fitted.

        Returns
        -------
        ndarray
            ``(N, K)``: the distance at the best shift, in units of the noise.
        """
        check_is_fitted(self)
        return distances(self._rows(X, reset=False), self.result_).numpy()

    def score_samples(self, X: Any) -> Array:
        """Compute the log likelihood of each row.

        Parameters
        ----------
        X : array
            Rows like those that were fitted.

        Returns
        -------
        ndarray
            ``(N,)``. Unusual rows have low values.
        """
        log_likelihoods = self._assign(X).log_likelihoods
        assert log_likelihoods is not None
        return log_likelihoods.numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Compute the mean log likelihood of a row.

        Parameters
        ----------
        X : array
            Rows like those that were fitted.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return float(self.score_samples(X).mean())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Estimators that earlier releases pickled have no device."""
        super().__setstate__({"device": None} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = self.channel_axis is not None
        return tags

    def _assign(self, X: Any) -> Assignment:
        check_is_fitted(self)
        return moved(assign(self._rows(X, reset=False), self.result_, device=self.device), CPU)

    def _rows(self, X: Any, **checks: Any) -> Array:
        dtypes = [np.float64, np.float32]
        rows: Array = validate_data(self, X, dtype=dtypes, allow_nd=True, **checks)
        return rows
