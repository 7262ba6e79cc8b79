"""What dials.integrate loads."""
