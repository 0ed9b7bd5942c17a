"""From the tables, formulas and arguments of users to validated arrays."""
