"""Sionna's encoders and decoders as plain data, from which their constructors build them again.

Sionna has no configs, and shows few of its blocks' arguments, so this reads private attributes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.fec import conv, ldpc, linear, polar, turbo
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import decoding

from sionna_qadc.fec.graph.matrix import as_matrix, from_text, to_text

Arguments = dict[str, Any]

_UPDATES = {
    decoding.cn_update_phi: "boxplus-phi",
    decoding.cn_update_tanh: "boxplus",
    decoding.cn_update_minsum: "minsum",
    decoding.cn_update_offset_minsum: "offset-minsum",
    decoding.vn_update_sum: "sum",
}


def _read(block: Any, names: str) -> Arguments:
    return {name: getattr(block, f"_{name}") for name in names.split()}


def _refuse(what: str) -> TypeError:
    return TypeError(
        f"A SionnaCode cannot be stored with {what}. Build the link again in place of loading "
        "it, or subclass Code."
    )


def _belief_propagation(decoder: Any) -> Arguments:
    updates = {name: _UPDATES.get(f) for name, f in _read(decoder, "cn_update vn_update").items()}
    if None in updates.values() or decoder._v2c_callbacks or decoder._c2v_callbacks:
        raise _refuse("a decoder that has callbacks or node updates of your own")
    schedule = "flooding" if decoder._scheduling == "flooding" else decoder._cn_schedule
    return updates | _read(decoder, "hard_out num_iter llr_max") | {"cn_schedule": schedule}


def _ldpc_5g_decoder(decoder: Any) -> Arguments:
    arguments = _belief_propagation(decoder) | _read(decoder, "encoder return_infobits prune_pcm")
    z, schedule = decoder.encoder.z, np.asarray(arguments["cn_schedule"])
    if schedule.shape[1:] == (z,) and np.array_equal(schedule.ravel(), range(decoder.num_cns)):
        arguments["cn_schedule"] = "layered"  # which also prunes in another way
    return arguments


def _list_decoder(decoder: Any) -> Arguments:
    names = "frozen_pos n list_size use_hybrid_sc use_fast_scl cpu_only use_scatter"
    return _read(decoder, names + " ind_iil_inv" * decoder._iil) | {
        "crc_degree": decoder._crc_encoder.crc_degree if decoder.k_crc else None
    }


def _polar_5g_decoder(decoder: Any) -> Arguments:
    inner = {"SC": "", "BP": "num_iter"}.get(decoder.dec_type, "list_size")
    return _read(decoder, "enc_polar dec_type") | _read(decoder.polar_dec, inner)


def _trellis(block: Any, names: str = "") -> Arguments:
    return _read(block, f"gen_poly terminate {names}") | {"rsc": block.trellis.rsc}


def _turbo(block: Any, interleaver: str) -> Arguments:
    # Sionna changes `coderate` of a terminated code once it knows the length.
    rate = 1 / 3 if np.all(block.punct_pattern) else 1 / 2
    arguments = _read(block, "gen_poly terminate") | {"rate": rate}
    if isinstance(block.internal_interleaver, RandomInterleaver):
        return arguments | {interleaver: "random", "seed": block.internal_interleaver.seed}
    return arguments


def _turbo_decoder(decoder: Any) -> Arguments:
    own = _read(decoder, "hard_out") | _read(decoder.bcjrdecoder, "algorithm")
    return _turbo(decoder, "interleaver") | own | {"num_iter": decoder.num_iter}


_ARGUMENTS: dict[type, Callable[[Any], Arguments]] = {
    linear.LinearEncoder: lambda b: {"enc_mat": b.gm},
    linear.OSDecoder: lambda b: {"enc_mat": b.gm, "t": b.t},
    ldpc.LDPC5GEncoder: lambda b: _read(b, "k n num_bits_per_symbol bg"),
    ldpc.LDPC5GDecoder: _ldpc_5g_decoder,
    ldpc.LDPCBPDecoder: lambda b: _belief_propagation(b) | {"pcm": b.pcm},
    polar.PolarEncoder: lambda b: _read(b, "frozen_pos n"),
    polar.PolarSCDecoder: lambda b: _read(b, "frozen_pos n"),
    polar.PolarBPDecoder: lambda b: _read(b, "frozen_pos n num_iter hard_out"),
    polar.PolarSCLDecoder: _list_decoder,
    polar.Polar5GEncoder: lambda b: _read(b, "channel_type") | {"k": b.k, "n": b.n},
    polar.Polar5GDecoder: _polar_5g_decoder,
    conv.ConvEncoder: _trellis,
    conv.ViterbiDecoder: lambda b: _trellis(b, "method return_info_bits"),
    conv.BCJRDecoder: lambda b: _trellis(b, "hard_out algorithm"),
    turbo.TurboEncoder: lambda b: _turbo(b, "interleaver_type"),
    turbo.TurboDecoder: _turbo_decoder,
}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}
# The arguments that are no plain data: how each is stored, and how it is restored.
_FORMS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "pcm": (lambda m: to_text(as_matrix(m)), from_text),
    "enc_mat": (lambda m: to_text(as_matrix(m)), lambda t: from_text(t).toarray().astype(int)),
    "encoder": (lambda b: describe(b), lambda d: rebuild(d)),
    "enc_polar": (lambda b: describe(b), lambda d: rebuild(d)),
}


def is_known(block: Any) -> bool:
    """Whether ``block`` is one of Sionna's own, and no subclass."""
    return type(block) in _ARGUMENTS


def describe(block: Any) -> Arguments:
    """The name of the block's class and its arguments, as JSON can hold them."""
    if not is_known(block):
        raise _refuse(f"a {type(block).__name__}, which is none of Sionna's encoders and decoders")
    arguments = _ARGUMENTS[type(block)](block) | {"precision": block.precision}
    return {"block": type(block).__name__} | {
        name: _FORMS[name][0](value) if name in _FORMS else np.asarray(value).tolist()
        for name, value in arguments.items()
    }


def rebuild(description: Arguments) -> Any:
    """The inverse of :func:`describe`."""
    arguments = dict(description)
    name, seed = arguments.pop("block"), arguments.pop("seed", None)
    if name not in _CLASSES:
        raise ValueError(f"The stored code has a {name!r}, which this release does not know.")
    for key, value in arguments.items():
        if key in _FORMS:
            arguments[key] = _FORMS[key][1](value)
        elif isinstance(value, list):
            arguments[key] = tuple(value) if key == "gen_poly" else np.array(value, int)
    block = _CLASSES[name](**arguments)
    if seed is not None:
        block.internal_interleaver = RandomInterleaver(seed, precision=block.precision)
    return block
