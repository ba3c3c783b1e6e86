"""`goldrush lab`. Start at `command`; `partial_faults` has the faults that take options."""
