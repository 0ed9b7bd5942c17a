"""Residuals, influence, tests and profiles, as functions of a fit."""
