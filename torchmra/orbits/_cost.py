"""The misfit between a model's plain moments and measured ones."""

import torch
from torch import Tensor

from .._util.checks import in_double
from .._util.devices import Portable, on
from ._action import Atoms
from ._moments import Central, places, triples


class PlainCost(Portable):
    """The squared residual of the Hermite polynomials of whitened observations, to degree three.

    For Gaussian observations those are orthonormal, so N times the cost of a right model is about
    the number of distinct moments. The data's own mean and covariance do the whitening.
    """

    centre: Tensor
    whitening: Tensor
    """``(D, D)``, to the principal axes. So white noise stays uncorrelated."""
    whitening_third: Tensor | None
    """``(D, P)``, likewise, for the third moment."""
    target: Tensor
    """``(..., T)``: the measured features."""

    def __init__(self, moments: Central, reference: Central | None = None) -> None:
        super().__init__()
        reference = moments if reference is None else reference
        moments.check_alike(reference)
        self.like = reference = reference.mapped(Tensor.detach)
        D, count = reference.mean.shape[-1], reference.effective
        on_cpu = reference.mapped(in_double).to("cpu")
        centre, basis = on_cpu.mean.reshape(-1, D).mean(0), on_cpu.basis
        covariance = on_cpu.about(centre)[1].reshape(-1, D, D).mean(0)
        if not covariance.trace() > 1e-28 * centre.square().sum():
            raise ValueError("The observations are all the same, so there is nothing to fit.")
        # The ridge matters only without noise, and for hardly more observations than numbers.
        # A smaller one would let the cubes of rounding errors show in the cost.
        ridge = covariance.trace() / D * (max((D / count) ** 2, 1e-6) if count else 1e-4)
        whitening, third = _whitening(covariance, ridge), None
        pairs = torch.triu_indices(D, D, device="cpu")
        constants = {"pairs": pairs[0] * D + pairs[1], "halves": _root_weights(pairs)}
        if reference.third is not None:
            third = whitening
            if basis is not None:
                third = basis @ _whitening(basis.T @ covariance @ basis, ridge)
            axis = torch.arange(P := third.shape[1], device="cpu")
            i, j, k = entries = (
                ((axis[:, None, None] <= axis[:, None]) & (axis[:, None] <= axis)).nonzero().T
            )
            # Noise and the Hermite polynomial add multiples of the mean, where two indices agree.
            repeats = (i == j).double() + (j == k) + (i == k)
            constants |= {"entries": (i * P + j) * P + k, "strips": places(P)[i, j, k]}
            constants |= {"lone": k.where(i == j, i), "middle": j, "repeats": repeats}
            constants |= {"sixths": _root_weights(entries)}
        self._constants = constants
        like = moments.mean
        for name, own in (("centre", centre), ("whitening", whitening), ("whitening_third", third)):
            self.register_buffer(name, own if own is None else own.to(like.dtype).to(like.device))
        self.register_buffer("target", self.of_moments(moments)[0])

    def of_atoms(self, atoms: Atoms) -> tuple[Tensor, Tensor]:
        """The ``(..., T)`` features without noise, and what each unit of ``sigma^2`` adds."""
        dtype, shares = atoms.values.dtype, atoms.probabilities
        centred, first, third = atoms.values - self.centre.to(dtype), None, None
        white = centred @ self.whitening.to(dtype)
        weighted = shares.unsqueeze(-1) * white
        if self.whitening_third is not None:
            leading = white if self.like.basis is None else centred @ self.whitening_third.to(dtype)
            first = (shares.unsqueeze(-1) * leading).sum(-2)
            third = self._take(triples(leading, shares), "strips")
        return self._features(weighted.sum(-2), weighted.mT @ white, first, third)

    def of_moments(self, moments: Central) -> tuple[Tensor, Tensor]:
        """The same of moments, in the basis of the measured ones."""
        dtype, basis = moments.mean.dtype, moments.basis
        mean, second, third = moments.about(self.centre.to(dtype))
        whitening, first = self.whitening.to(dtype), None
        if third is not None and self.whitening_third is not None:
            first = mean @ (axes := self.whitening_third.to(dtype))
            for _ in range(3):
                third = (third @ (axes if basis is None else basis.T @ axes)).movedim(-1, -3)
            third = self._take(third.flatten(-3), "entries")
        return self._features(mean @ whitening, whitening.T @ second @ whitening, first, third)

    def best_variance(self, clean: Tensor, noise: Tensor) -> Tensor:
        """``(..., 1)``: the ``sigma^2`` of least cost. The residual is linear in it."""
        along = noise / noise.detach().abs().amax(-1, True)  # Its own square could overflow.
        gain = (along * (self.target.to(clean.dtype) - clean)).sum(-1, True)
        return (gain / (along * noise).sum(-1, True)).relu()

    def residual(self, clean: Tensor, noise: Tensor, variance: Tensor | float | None) -> Tensor:
        variance = self.best_variance(clean, noise) if variance is None else variance
        return clean + variance * noise - self.target.to(clean.dtype)

    def _features(
        self, mean: Tensor, second: Tensor, first: Tensor | None, third: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        def constant(name: str) -> Tensor:
            return on(self._constants[name], mean, mean.dtype)

        def of_noise(whitening: Tensor) -> Tensor:
            return whitening.to(mean.dtype).square().sum(0)

        halves, diagonal = constant("halves"), of_noise(self.whitening).diag().flatten()
        clean = [mean, self._take(second.flatten(-2), "pairs") * halves]
        noise = [
            torch.zeros_like(mean),
            (self._take(diagonal, "pairs") * halves).expand_as(clean[1]),
        ]
        if first is not None and third is not None and self.whitening_third is not None:
            lone = self._take(first, "lone") * (constant("sixths") * constant("repeats"))
            clean.append(third * constant("sixths") - lone)
            noise.append(lone * self._take(of_noise(self.whitening_third), "middle"))
        return torch.cat(clean, -1), torch.cat(noise, -1)

    def _take(self, values: Tensor, name: str) -> Tensor:
        return values.gather(-1, on(self._constants[name], values).expand(*values.shape[:-1], -1))


def _whitening(covariance: Tensor, ridge: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance)
    whitening: Tensor = axes * (variances.clamp_min(0) + ridge).rsqrt()
    return whitening


def _root_weights(indices: Tensor) -> Tensor:
    """One over the deviation of each polynomial: its variance is 1, 2 or 6 for repeated indices."""
    repeats = (indices[1:] == indices[:-1]).sum(0)
    return indices.new_tensor([1, 2, 6])[repeats].double().rsqrt()
