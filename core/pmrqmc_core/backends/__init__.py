"""The ways to answer a problem. Only `registry` knows them all."""
