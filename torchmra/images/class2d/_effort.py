"""How much harder than usual EM works on faint particles."""

from ._classes import Classes

# Classes with less energy than this, over the noise's variance, get more effort, by the square of
# the shortfall and at most by this factor.
_BRIGHT, _MOST = 30.0, 3.0


def effort(classes: Classes) -> float:
    """The factor on the size of the batches and on the number of steps."""
    return min(max((_BRIGHT / (classes.energy + 1e-9)) ** 2, 1), _MOST)
