"""Vector network coding with circular shifts over GF(p), at the full multicast capacity.

After section III of Jin, Zhai, Sun and Li, *Circular-shift-based Vector Linear Network Coding and
Its Application to Array Codes*. The equations were derived to fit that paper's prose.

Start at `code`. The names in `__all__` are the stable interface. Submodules are internal.
"""

from fullrank.multicast.code import MulticastCode
from fullrank.multicast.kernels import ShiftKernels
from fullrank.multicast.network import Network, butterfly, combination_network

__all__ = ["MulticastCode", "Network", "ShiftKernels", "butterfly", "combination_network"]
