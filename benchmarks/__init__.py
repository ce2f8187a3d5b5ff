"""Speed and honesty of errors, measured against peers and independent prices."""
