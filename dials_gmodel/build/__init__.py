"""How a model is built: build.py, and a folder for each step of docs/method.md."""
