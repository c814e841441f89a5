"""What a user asks of a model: one plan, or a batch of them."""
