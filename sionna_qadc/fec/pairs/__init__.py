"""What `SionnaCode` must know of Sionna's encoders and decoders."""
