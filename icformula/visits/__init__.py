"""From a row per visit to a row per subject, with the interval that holds the event."""
