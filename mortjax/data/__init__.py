"""The dataset of deaths and exposures: building, validating and regrouping it."""
