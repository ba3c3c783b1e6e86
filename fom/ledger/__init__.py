"""The availability ledger: each service's time in service, and its outages with their causes."""
