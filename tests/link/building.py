"""Small links, and their errors."""

from sionna.phy import config

import sionna_qadc as qadc

BPSK = ("pam", 1)


def make(kind=qadc.QBPDetector, bits=2, model=(4, 2), code=qadc.IEEE80211adCode, **options):
    adc = bits and qadc.LowResADC(bits, auto_range=options.pop("auto_range", False))
    detector = kind(adc, *BPSK, **options.pop("detector", {}))
    link = qadc.OFDMLink if kind.waveform == "ofdm" else qadc.SingleCarrierLink
    channel = qadc.SparseISIChannel(qadc.ExponentialPDP(*model))
    if "estimator" in options:
        options["estimator"] = options["estimator"](adc)
    return link(channel, adc, detector, code and code(), **options)


def errors(link, batch_size, ebno_db, **inputs):
    config.seed = 1
    bits, bits_hat = link(batch_size, ebno_db, **inputs)
    return bits.numpy() != bits_hat.numpy()


def fer(link, batch_size, ebno_db):
    return errors(link, batch_size, ebno_db).any(1).mean()
