"""Prediction and its validation, as functions of a fit."""
