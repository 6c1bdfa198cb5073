"""The seam: sites hold rows and answer with summaries."""
