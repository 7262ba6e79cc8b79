"""Threads, memory and clusters."""
