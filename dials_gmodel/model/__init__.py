"""The background model: how it is built, evaluated and stored. Free of DIALS."""
