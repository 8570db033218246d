"""What the structure of H implies, before any sampling."""
