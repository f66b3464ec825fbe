"""What runs inside the model's layers during a pass: one run of the layers, on this rank's share of the tokens."""
