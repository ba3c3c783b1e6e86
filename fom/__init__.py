"""The failover manager: failover for any kind of service."""
