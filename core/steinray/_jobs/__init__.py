"""Jobs as they travel: the wire types, the kinds of model, and pickling."""
