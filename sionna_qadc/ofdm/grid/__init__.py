"""What the layers on a Sionna resource grid share: its layout, its samples and its channel."""
