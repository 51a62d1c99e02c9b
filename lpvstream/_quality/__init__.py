"""What can be said about the data before fitting, and about a model after."""
