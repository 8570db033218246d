"""Problems that have the same answers as the given one, and are cheaper to sample."""
