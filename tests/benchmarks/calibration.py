"""Q-EP's uncoded bit error rate up to 40 dB, beside the rate that its LLRs predict."""

import os

LINKS = {  # streams, antennas, ADC bits, bits per symbol
    "1x1, BPSK, 1 bit": (1, 1, 1, 1),
    "1x1, QPSK, 2 bits": (1, 1, 2, 2),
    "1x1, 16-QAM, 3 bits": (1, 1, 3, 4),
    "2x2, BPSK, 1 bit": (2, 2, 1, 1),
    "2x2, QPSK, 2 bits": (2, 2, 2, 2),
    "2x2, QPSK, 3 bits": (2, 2, 3, 2),
    "2x2, 16-QAM, 3 bits": (2, 2, 3, 4),
    "1x8, 16-QAM, 1 bit": (1, 8, 1, 4),
    "1x8, 16-QAM, 2 bits": (1, 8, 2, 4),
    "1x8, 16-QAM, 3 bits": (1, 8, 3, 4),
}
SNRS_DB = (0, 10, 20, 30, 40)
LEAST_ERRORS = 50  # a cell with fewer is starred


def main():
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    from sionna_qadc import LowResADC, QEPDetector
    from tests.benchmarks.timing import table
    from tests.reference.frames import transmit
    from tests.reference.quality import error_rates

    rows = []
    for name, (streams, antennas, adc_bits, bits) in LINKS.items():
        adc, modulation = LowResADC(adc_bits), ("pam" if bits == 1 else "qam", bits)
        detector, cells = QEPDetector(adc, *modulation), []
        for snr_db in SNRS_DB:
            no = 10 ** (-snr_db / 10)
            sent = transmit(modulation, streams, antennas, no, batch=2000, symbols=250, seed=1)
            observed, predicted = error_rates(detector(adc(sent.r), sent.h, no), sent.bits)
            enough = observed * sent.bits.size >= LEAST_ERRORS
            cells.append(f"{observed:.2g} ({predicted:.2g})" + ("" if enough else "*"))
        rows.append([name, *cells])
    print(table("Observed (predicted)", ["link", *(f"{snr} dB" for snr in SNRS_DB)], rows))


if __name__ == "__main__":
    main()
