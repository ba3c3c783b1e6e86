"""The benchmark: everyday file work, the failover pause, and the cost of idling."""
