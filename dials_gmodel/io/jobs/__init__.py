"""Threads, memory, commands and clusters."""
