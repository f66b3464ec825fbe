"""From a model's description and its samples to each rank's share of a batch."""
