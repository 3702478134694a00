"""The receiver that is told nothing. It works in NumPy, as no two packets need be equally long.

``scan`` finds packets with ``search``, and hands each to ``reception``, which decodes it in spans.
``equalizer`` is Q-EP on one span, between ``symbols``, ``response`` and ``front_end``. R counts the
antennas, S the samples of a chip, and W a span's windows.
"""
