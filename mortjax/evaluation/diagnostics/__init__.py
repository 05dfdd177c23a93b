"""How well one fit describes its data."""
