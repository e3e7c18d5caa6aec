"""The fit of signals as a scikit-learn estimator. Imported on first use, since that is optional."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.sparse import issparse
from torch import Tensor

from ._util.checks import Array, check_count, check_signals
from ._util.devices import CPU, moved
from .io import Source
from .signals import Assignment, FitResult, assign, distances, em, fit, reordered

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.utils import check_array, check_random_state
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
    max_shift, channel_axis, model, refine, sigma, max_seconds, device, max_K, size_matters
        As for :func:`fit`.
    init : array, optional
        ``n_clusters`` templates of your own, ``(K, L)`` or ``(K, C, L)``. :func:`em` starts from
        them in place of the search, and cluster ``k`` is the one that is most like template ``k``.
    label_outliers : bool
        Whether rows that no signal explains get the label -1, or else the class that suits them.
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
        max_K: int = 8,
        size_matters: bool | Literal["auto"] = "auto",
        init: Any = None,
        label_outliers: bool = False,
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
        self.max_K = max_K
        self.size_matters = size_matters
        self.init = init
        self.label_outliers = label_outliers

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the signals behind some rows.

        Parameters
        ----------
        X : array
            ``(N, L)``, or with one more axis for channels. A DataFrame, a path or a Dataset is read
            as :func:`fit` reads it. It must be real.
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
        self.result_ = result = moved(self._fitted(rows, int(seed)), CPU)
        self.cluster_centers_, self.weights_ = result.signals.numpy(), result.weights.numpy()
        self.stability_, self._n_features_out = result.stability, len(result.weights)
        found = moved(assign(rows, result, device=self.device), CPU)
        self.labels_, self.shifts_ = self._labels(found), found.shifts.numpy()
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
            ``(N,)``: each row's most probable class, or with ``label_outliers`` perhaps -1.
        """
        return self._labels(self._assign(X))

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
        """Estimators that earlier releases pickled lack the later parameters."""
        super().__setstate__(MRAClustering().get_params() | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = self.channel_axis is not None
        return tags

    def _fitted(self, rows: Array, seed: int) -> FitResult:
        names = "max_shift", "channel_axis", "model", "sigma", "max_seconds", "device"
        options = {name: getattr(self, name) for name in (*names, "size_matters")}
        if self.init is None:
            return fit(
                rows, self.n_clusters, seed=seed, refine=self.refine, max_K=self.max_K, **options
            )
        init = check_signals(self.init, "init").detach().cpu()
        if self.n_clusters != len(init):
            raise ValueError(f"init has {len(init)} templates, so n_clusters must be {len(init)}.")
        if self.refine is False:
            raise ValueError("init is a start for EM, so refine cannot be False; leave one out.")
        result = moved(em(rows, len(init), init=init, seed=seed, **options), CPU)
        # EM sorts the classes by weight. They get their templates' places back.
        init = init + (result.signals - init).mean((0, -1), keepdim=True)
        apart = distances(init.swapaxes(1, result.channel_axis or 1), result)
        return reordered(result, torch.from_numpy(linear_sum_assignment(apart.numpy())[1]))

    def _labels(self, found: Assignment) -> Array:
        assert found.outliers is not None
        return found.classes.masked_fill(found.outliers & bool(self.label_outliers), -1).numpy()

    def _assign(self, X: Any) -> Assignment:
        check_is_fitted(self)
        return moved(assign(self._rows(X, reset=False), self.result_, device=self.device), CPU)

    def _rows(self, X: Any, **checks: Any) -> Array:
        dtypes = [np.float64, np.float32]
        if hasattr(X, "columns"):
            # The names of all its columns are checked, though some may hold no samples.
            validate_data(self, X, reset=checks.get("reset", True), skip_check_array=True)
            limits = {k: v for k, v in checks.items() if k != "reset"}
            read: Array = check_array(self._read(X), dtype=dtypes, **limits)
            return read
        is_plain = isinstance(X, list | tuple) and not (X and isinstance(X[0], str | PathLike))
        is_plain = is_plain or hasattr(X, "__array__") or issparse(X)
        if not is_plain or isinstance(X, np.ma.MaskedArray | Tensor):
            X = self._read(X)
        rows: Array = validate_data(self, X, dtype=dtypes, allow_nd=True, **checks)
        return rows

    def _read(self, X: Any) -> Array:
        """As :func:`fit` reads it, and with its channels where they were."""
        source = Source(X, channel_axis=self.channel_axis)
        parts = [batch.values.numpy(force=True) for batch in source.batches()]
        if not parts:
            raise ValueError("The source has no observations; give it at least one valid row.")
        return np.concatenate(parts).swapaxes(1, source.channel_axis or 1)
