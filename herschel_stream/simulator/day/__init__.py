"""A whole operational day, made of the instruments' own modes."""
