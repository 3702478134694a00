"""A short way to make one of Sionna's antenna arrays."""

from sionna.phy.channel.tr38901 import AntennaArray

from sionna_qadc.core.checks import check_float, check_int


def planar_array(
    num_rows: int, num_cols: int, carrier_frequency: float = 28e9, precision: str | None = None
) -> AntennaArray:
    """A uniform planar array of isotropic, vertically polarized elements, half a wavelength apart.

    Parameters
    ----------
    num_rows, num_cols : int
        The elements along the z and the y axis.
    carrier_frequency : float
        In Hz. For Sionna's ``CDL`` it must be the model's; :class:`NYUSIM` does not depend on it.
    precision : "single", "double" or None
        ``None`` takes Sionna's ``config.precision``.

    Example
    -------
    >>> int(planar_array(8, 8).num_ant)
    64
    """
    return AntennaArray(
        check_int("num_rows", num_rows),
        check_int("num_cols", num_cols),
        polarization="single",
        polarization_type="V",
        antenna_pattern="omni",
        carrier_frequency=check_float("carrier_frequency", carrier_frequency, positive=True),
        precision=precision,
    )
