"""The E-step under any :class:`Likelihood`, in torch, and the choice between that and kernels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import Backend, in_double, with_precision
from ..._devices import on
from ..._native import use_kernels
from ._compiled import Expectations, can_compile, compiled_draws, compiled_expectations
from ._likelihood import Hypotheses, fractions
from ._paper import block_rows


@dataclass(frozen=True, eq=False)
class Block:
    """The posterior of ``n`` rows. Tensors of hypotheses are ``(n, K, steps, L)``."""

    spectra: Tensor
    """``(n, H)``: the coefficients of the rows times their precision."""
    energies: Tensor
    """``(n,)``, weighted."""
    evidence: Tensor
    """``(n,)``: the log of the summed odds."""
    inliers: Tensor
    """``(n,)``: the probability of being no outlier."""
    probabilities: Tensor
    """Of each hypothesis, given that the row is no outlier."""
    gains: Tensor
    """The posterior mean under each."""
    trust: Tensor
    """The probability of each, times the row's precision under it, which is one but for tails."""

    def gathered(self, hypotheses: Hypotheses) -> Tensor:
        """``(n, K, steps, H)``: each row moved back by the whole shifts, in their weights."""
        space = hypotheses.likelihood.space
        moves = space.analyse(self.trust * self.gains).conj() * math.sqrt(space.L)
        return moves * self.spectra[:, None, None]

    def squares(self, hypotheses: Hypotheses) -> Tensor:
        """The weighted posterior mean of each hypothesis's squared gain."""
        spread = 2 * on(hypotheses.square, self.gains)
        masses = self.probabilities * self.inliers[:, None, None, None]
        return torch.addcmul(masses * spread, self.trust, self.gains.square())


def blocks(hypotheses: Hypotheses, batch: Tensor) -> Iterator[Block]:
    likelihood, space = hypotheses.likelihood, hypotheses.likelihood.space
    # Squared residuals are small differences of large numbers, so single precision will not do.
    like = in_double(batch[:0]).real
    bias, constant, linear, square = (
        on(terms, like, like.dtype)
        for terms in (hypotheses.bias, hypotheses.constant, hypotheses.linear, hypotheses.square)
    )
    templates = space.analyse(on(hypotheses.templates, like)).conj() * math.sqrt(space.L)
    nu, reals, (floor, slope) = likelihood.degrees, likelihood.reals, hypotheses.outlier_terms
    for part in batch.split(block_rows(batch, bias.numel())):
        rows = in_double(part + 0j if space.is_complex else part) - likelihood.level
        weighted = likelihood.weigh(rows) * hypotheses.precision
        energies, spectra = (rows.conj() * weighted).real.sum(1), space.analyse(weighted)
        products = space.synthesise(spectra[:, None, None] * templates).real
        gains = torch.addcmul(linear, square, products, value=2)
        scores = torch.addcmul(constant, products, gains + linear, value=0.5)
        residuals = (energies[:, None, None, None] - 2 * scores).clamp_min_(0)
        if math.isinf(nu):
            logits, trust = bias - residuals / 2, None
        else:
            logits = bias + hypotheses.tail_bias - (nu + reals) / 2 * (residuals / nu).log1p()
            trust = (nu + reals) / (nu + residuals)
        flat = logits.flatten(1)
        probabilities = flat.softmax(1)
        inside = flat.amax(1) - probabilities.amax(1).log()
        evidence = torch.logaddexp(inside, floor + slope * energies.clamp_min(1e-300).log())
        inliers, probabilities = (inside - evidence).exp(), probabilities.view_as(logits)
        masses = probabilities * inliers[:, None, None, None]
        trust = masses if trust is None else masses * trust
        yield Block(spectra, energies, evidence, inliers, probabilities, gains, trust)


def expectations(hypotheses: Hypotheses, batch: Tensor, backend: Backend) -> Expectations:
    space = hypotheses.likelihood.space
    if use_kernels(backend, batch.device) and can_compile(space):
        return compiled_expectations(hypotheses, batch)
    total = None
    for block in blocks(hypotheses, batch):
        own = Expectations(
            gathered=space.synthesise(block.gathered(hypotheses).sum(0)),
            squares=block.squares(hypotheses).sum(0),
            masses=block.inliers @ block.probabilities.sum((2, 3)),
            gains=(block.trust * block.gains).sum((0, 2, 3)),
            energy=block.trust.sum((1, 2, 3)) @ block.energies,
            evidence=block.evidence.sum(),
            outliers=(block.inliers < 0.5).sum().double(),
        )
        total = own if total is None else total.plus(own)
    assert total is not None
    return Expectations(*(with_precision(part, torch.float64).cpu() for part in total))


class Draws(NamedTuple):
    """For each row, a class and a shift drawn from its posterior."""

    classes: Tensor
    shifts: Tensor
    outliers: Tensor
    evidence: Tensor


def draw(
    hypotheses: Hypotheses, rows: Tensor, generator: torch.Generator, backend: Backend
) -> Draws:
    tickets = torch.rand(len(rows), dtype=torch.float64, generator=generator)
    K, steps, L = hypotheses.bias.shape
    if use_kernels(backend, rows.device) and can_compile(hypotheses.likelihood.space):
        choices, inliers, evidence = compiled_draws(hypotheses, rows, tickets)
    else:
        parts, first = [], 0
        for block in blocks(hypotheses, rows):
            own, first = tickets[first : first + len(block.inliers)], first + len(block.inliers)
            passed = block.probabilities.flatten(1).cumsum(1) < own[:, None]
            parts.append(
                (passed.sum(1).clamp_max(K * steps * L - 1), block.inliers, block.evidence)
            )
        choices, inliers, evidence = map(torch.cat, zip(*parts, strict=True))
    shifts = choices % L + fractions(steps)[choices // L % steps]
    return Draws(choices // (steps * L), shifts, inliers < 0.5, evidence)
