"""Changes of variable that simplify a model, each with its way back."""
