"""What every other part builds on: the study, settings, errors, wording and storage."""
