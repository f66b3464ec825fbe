"""The model's head and loss. DCP runs those that it recognises in chunks, and spread evenly over the ranks."""
