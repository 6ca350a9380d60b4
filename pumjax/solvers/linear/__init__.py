"""The one linearised model, and the descent that follows its gradient."""
