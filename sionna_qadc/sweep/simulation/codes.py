"""Builds the code that ``link.code`` describes."""

import contextlib
import io
import warnings
from fractions import Fraction

from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

import sionna_qadc as qadc
from sionna_qadc.sweep.experiment.attachments import Attachment
from sionna_qadc.sweep.experiment.schema import code as schema


def _polar(table: schema.Polar, precision: str) -> qadc.Code:
    options = {"list_size": table.list_size, "num_iter": table.num_iterations}
    # Sionna prints its warnings, where they would mix with the table or stay on a worker.
    with contextlib.redirect_stdout(io.StringIO()) as said:
        encoder = Polar5GEncoder(table.k, table.n, precision=precision)
        decoder = Polar5GDecoder(encoder, table.decoder.upper(), **options, precision=precision)
    for line in said.getvalue().splitlines():
        warnings.warn(line.removeprefix("Warning: "), stacklevel=1)
    return qadc.SionnaCode(encoder, decoder, precision=precision)


def _turbo(table: schema.Turbo, precision: str) -> qadc.Code:
    options = table.model_dump(include={"constraint_length", "terminate"})
    encoder = TurboEncoder(rate=float(Fraction(table.rate)), **options, precision=precision)
    decoder = TurboDecoder(encoder, num_iter=table.num_iterations, precision=precision)
    return qadc.SionnaCode(encoder, decoder, table.k, precision)


def _from_file(table: schema.Alist, file: Attachment, precision: str) -> qadc.Code:
    with file.unpacked() as copy:
        code = qadc.LDPCCode(copy, table.num_iterations, precision)
    if code.n > schema.MAX_FRAME_BITS:
        raise ValueError(f"has {code.n} bits, above the limit of {schema.MAX_FRAME_BITS}.")
    return code


def build_code(table: schema.Code, file: Attachment | None, precision: str) -> qadc.Code | None:
    if isinstance(table, schema.Uncoded):
        return None
    if isinstance(table, schema.Polar):
        return _polar(table, precision)
    if isinstance(table, schema.Turbo):
        return _turbo(table, precision)
    if isinstance(table, schema.Alist):
        assert file is not None
        return _from_file(table, file, precision)
    kind = qadc.LDPC5GCode if isinstance(table, schema.LDPC5G) else qadc.IEEE80211adCode
    return kind(**table.model_dump(exclude={"type"}), precision=precision)
