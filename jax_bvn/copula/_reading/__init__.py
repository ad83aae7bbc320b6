"""From what a caller passes to variables: ranked, weighted and named."""
