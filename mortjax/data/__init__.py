"""Readers, validation and regrouping of deaths and exposures."""
