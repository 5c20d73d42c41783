"""From the detectors that fired to one basis and one bit, as the paper's key sift asks."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Records

# A click is a mask of these. The bit for a detector is 1 << (2 * in_z + bit).
X0, X1, Z0, Z1 = 1, 2, 4, 8
UNDETECTED = 16  # added to a state that Alice sent, if her own file says that it gave no click: it counts as sent only


def squash(clicks: NDArray[np.uint8], basis_coins: Bits, bit_coins: Bits) -> Records:
    """A double click gets a random bit, and a random basis too if detectors of both bases fired.

    Dropping double clicks instead would let Eve choose which detections count. The coins must be secret.
    """
    x0, x1, z0, z1 = (Bits.from_array(clicks & np.uint8(detector)) for detector in (X0, X1, Z0, Z1))
    in_x, in_z = x0 | x1, z0 | z1
    both_bases = in_x & in_z
    double = both_bases | (x0 & x1) | (z0 & z1)
    return Records(
        bits=(double & bit_coins) | (~double & (x1 | z1)),
        in_z=(both_bases & basis_coins) | (~both_bases & in_z),
        several=double if double.count() else None,
        both_arms=both_bases if both_bases.count() else None,
    )
