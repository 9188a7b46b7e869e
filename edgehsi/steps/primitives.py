"""What steps lower themselves to, besides `Affine`. The engine has kernels for these and knows nothing of steps."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats


@dataclass(frozen=True)
class Standardise:
    """Each pixel less its mean, over its standard deviation with n - 1."""


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """exp(-gamma |x - c|**2) for each centre c."""

    centres: Floats
    gamma: float


@dataclass(frozen=True, eq=False)
class SmallestAngle:
    """Decides for the direction nearest in angle. The score is that angle, and the evidence the cosines."""

    directions: Floats
    max_angle: float = np.inf


@dataclass(frozen=True)
class Vote:
    """Decides one against one. The score is the winner's narrowest margin, and the evidence the votes.

    Each class has an input for each rival, in order. The two inputs of a pair sum to the lower class's margin.
    """

    classes: int


Primitive = Affine | Standardise | RadialBasis | SmallestAngle | Vote
