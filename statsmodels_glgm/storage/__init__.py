"""Saved models and results: plain values under a format version."""
