"""From a recording of a plant to a model, with its noise and its uncertainty."""
