"""Process one data set with stock DIALS and with gmodel, by DIALS' own programs."""
