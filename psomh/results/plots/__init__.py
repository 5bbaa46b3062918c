"""Pictures of fits, predictive checks and searches. They need matplotlib."""
