"""Who people are: accounts, passwords, tokens and the audit log."""
