"""A call with `dcp_plan`, from the loader or `shard_batch`. Its inputs are already this rank's share of the batch."""
