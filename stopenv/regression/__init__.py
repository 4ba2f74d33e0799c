"""The one regression, its inputs, and the surfaces that it gives."""
