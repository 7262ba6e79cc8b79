"""Show a user what gmodel did to their data."""
