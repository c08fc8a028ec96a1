"""From the tables that were read to checked rounds and policies. Every row is put in the ledger."""
