"""From a sum of products to the PMR form."""
