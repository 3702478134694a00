"""The single-carrier and flat detectors and the tap selector, one to a file."""
