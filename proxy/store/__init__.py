"""What keylease keeps: runs and the audit trail."""
