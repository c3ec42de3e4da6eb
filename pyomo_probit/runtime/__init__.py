"""Threads, time limits, progress and memory: how work runs, whatever it computes."""
