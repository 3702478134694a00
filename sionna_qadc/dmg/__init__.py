"""The single-carrier packet of IEEE 802.11ad: its transmitter, its receiver and its link."""
