"""How a model is built: sweep.py, and a folder for each step of docs/method.md."""
