"""Small tools that every stage uses. None of them knows about survival analysis."""
