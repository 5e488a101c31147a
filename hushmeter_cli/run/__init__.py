"""Taking a feed through the pipeline, and reporting the results."""
