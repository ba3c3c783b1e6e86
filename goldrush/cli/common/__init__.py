"""What the commands share: options, printing, and the administrator's connection."""
