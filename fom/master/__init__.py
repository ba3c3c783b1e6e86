"""What the one elected node runs: it alone decides, and records why."""
