"""From a source to shards: the plan, the shuffle, the coding of keys and the choice of sample."""
