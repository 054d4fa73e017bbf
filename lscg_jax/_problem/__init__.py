"""All that the user gave, as one problem on a flat vector."""
