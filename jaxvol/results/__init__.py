"""The results for one series or a panel, and the tables that all results share."""
