"""What all detectors share: their common arguments, priors, and the forms of soft output."""
