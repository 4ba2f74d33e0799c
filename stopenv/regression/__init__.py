"""The one regression, its inputs, and the models that it gives."""
