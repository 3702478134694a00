"""The LDPC codes of IEEE 802.11ad."""

import functools
from typing import Any

import numpy as np

from sionna_qadc.core.checks import check_choice
from sionna_qadc.core.layer import register
from sionna_qadc.fec.graph.checks import ParityChecks
from sionna_qadc.fec.graph.matrix import checks_of
from sionna_qadc.fec.ieee80211ad_tables import BASE_MATRICES, LIFTING
from sionna_qadc.fec.ldpc import LDPCCode


@register
class IEEE80211adCode(LDPCCode):
    """The systematic LDPC codes of 672 bits of IEEE 802.11ad.

    Calling the layer encodes; :meth:`decode` and :meth:`posterior` take LLRs.

    Parameters
    ----------
    rate : "1/2", "5/8", "3/4" or "13/16"
    num_iterations, precision, engine
        As for :class:`LDPCCode`.

    Input
    -----
    bits : [batch, ..., k]

    Output
    ------
    codeword : [batch, ..., 672]
        The information bits, then the parity bits.

    Example
    -------
    >>> code = IEEE80211adCode("3/4")
    >>> codeword = code(np.ones([1, code.k]))
    >>> code.k, int(np.sum(code.decode(4 * codeword - 2)))
    (504, 504)
    """

    def __init__(
        self,
        rate: str = "1/2",
        num_iterations: int = 20,
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        check_choice("rate", rate, BASE_MATRICES)
        pcm = parity_checks(rate).pcm
        super().__init__(pcm, num_iterations, precision, engine=engine, **kwargs)
        self.rate = rate

    @property
    def parity_check_matrix(self) -> np.ndarray:
        """[n - k, n], of zeros and ones."""
        return self.pcm.toarray()

    def _matrix_arguments(self) -> dict[str, Any]:
        return {"rate": self.rate}


@functools.cache
def parity_checks(rate: str) -> ParityChecks:
    """The code of this rate, for NumPy arrays."""
    identity = np.eye(LIFTING, dtype=np.uint8)
    blocks = [
        [0 * identity if s == "." else np.roll(identity, int(s), 1) for s in row.split()]
        for row in BASE_MATRICES[rate].strip().splitlines()
    ]
    return checks_of(np.block(blocks))
