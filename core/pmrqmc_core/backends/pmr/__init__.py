"""The samplers that work on the PMR form: worldlines, and the walk of the paper."""
