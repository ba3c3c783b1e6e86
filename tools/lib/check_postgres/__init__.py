"""`tools/check-postgres`: PostgreSQL starts from a snapshot that was taken under load."""
