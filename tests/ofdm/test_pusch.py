"""Our estimator and detector inside Sionna's PUSCHReceiver, under sim_ber."""

import pytest
from sionna.phy import channel, nr
from sionna.phy.utils import ebnodb2no, sim_ber

import sionna_qadc as qadc


def pusch_link(domain, **options):
    pusch = nr.PUSCHConfig()
    pusch.carrier.n_size_grid, pusch.tb.mcs_index = 2, 12  # 16-QAM
    transmitter = nr.PUSCHTransmitter(pusch, output_domain=domain)
    grid, adc = transmitter.resource_grid, qadc.LowResADC(2, auto_range=True)
    model = channel.RayleighBlockFading(1, 4, 1, 1)
    if domain == "time":
        lags = {"l_min": -1, "l_max": 1, "normalize_channel": True}
        air = channel.TimeChannel(model, grid.bandwidth, grid.num_time_samples, **lags)
    else:
        air = channel.OFDMChannel(model, grid, normalize_channel=True)
    quantize = adc if domain == "time" else qadc.ResourceGridADC(adc)
    detector = qadc.ResourceGridDetector(
        adc, "qam", 4, resource_grid=grid, estimated_from_y=False, **options
    )
    estimator = qadc.ResourceGridEstimator(adc, grid)
    receiver = nr.PUSCHReceiver(transmitter, estimator, detector, input_domain=domain, l_min=-1)

    def link(batch_size, ebno_db):
        x, bits = transmitter(batch_size)
        no = ebnodb2no(ebno_db, 4, 0.5, grid)
        return bits, receiver(quantize(air(x, no)), no)

    return link


@pytest.mark.parametrize(("domain", "mode"), [("freq", "xla"), ("time", "graph")])
@pytest.mark.slow
def test_it_decodes_above_the_threshold_and_not_below(domain, mode):
    link = pusch_link(domain, refine_channel=mode == "graph")
    _, bler = sim_ber(link, [-10.0, 5.0], 8, 1, graph_mode=mode, verbose=False)
    assert bler.numpy().tolist() == [1, 0]
