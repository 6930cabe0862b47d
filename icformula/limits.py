"""Sizes beyond which a request is surely a mistake, and is refused before it exhausts memory."""

MAX_BASELINE_DF = 50
MAX_CAUSES = 8
MAX_UNKNOWNS = 3  # expensive variables in allocate(); each triples its work
MAX_LEVELS = 200
MAX_STRATA = 100  # with a baseline each
MAX_PARAMETERS = 1_000
MAX_EXPANDED_TERMS = 4_000  # while * and ^ are multiplied out; - may still remove some
MAX_MATRIX_CELLS = 1_000_000_000
MAX_ESTIMATES = 25_000_000  # from one call; with their limits, they take 600 MB
MAX_DRAWS = 100_000
MAX_FOLDS = 100
MAX_REPLICATES = 1_000_000
MAX_SEED = 2**63 - 1
MAX_SIMULATED_SUBJECTS = 20_000_000
