"""Model selection, by information criteria and from general to specific."""
