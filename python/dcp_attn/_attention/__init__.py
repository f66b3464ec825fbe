"""Options, plans, and the attention operator that runs them."""
