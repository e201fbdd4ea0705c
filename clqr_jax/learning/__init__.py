"""Learning cost matrices from demonstrations."""

from .. import _exports, _pickles
from ._cost import QuadraticCost
from ._fit import FitResult, fit, imitation_loss

__all__ = ["FitResult", "QuadraticCost", "fit", "imitation_loss"]

_pickles.use_public_paths(__name__, __all__)
_exports.register(__name__, __all__)
