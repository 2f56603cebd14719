"""All that is kept in `data_dir`: the journal, the command ledger, and the memory of each unit."""
