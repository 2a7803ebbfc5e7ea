"""Plants: a model under an operator, with delay and scaling."""
