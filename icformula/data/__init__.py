"""Users' tables on their way to a model: their columns, dates and visits."""
