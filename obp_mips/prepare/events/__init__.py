"""Tables of clicks or orders: which round each event belongs to, and which were lost."""
