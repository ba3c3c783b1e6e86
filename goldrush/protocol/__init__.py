"""Messages and journal records, typed and defined once."""
