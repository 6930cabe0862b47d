"""The path from a checked cohort to estimates, and the notes that go with them."""
