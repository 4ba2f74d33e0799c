"""Problems as Gymnasium envs, and ordinary envs as problems."""
