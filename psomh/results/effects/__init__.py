"""What a fit says in the terms of its data: effects, hypotheses, shares of variance, residuals."""
