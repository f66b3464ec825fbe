"""Groups of ranks, their control messages, and transfers between them."""
