"""What any model is made of, and how its program is run."""
