"""Who hears whom, what crosses a link, and how an agent combines what it hears."""
