"""How a model is built: build.py, and a folder for each step of docs/method.md."""

from dials_gmodel.released import forward_moved_modules

forward_moved_modules()
