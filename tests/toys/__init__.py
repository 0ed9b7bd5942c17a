"""A family and a term from outside the package. The manual shows both."""
