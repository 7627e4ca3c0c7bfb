"""What a command reads: each kind gives a finished corpus."""
