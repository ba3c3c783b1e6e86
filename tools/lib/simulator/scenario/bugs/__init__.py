"""The bugs that can be planted in the product. `plants` lists them all."""
