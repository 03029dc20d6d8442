"""A large likelihood as an exact quadratic, plus a sample of the rows for what the quadratic leaves out."""
