"""What every part uses: errors, type names, safe text and progress."""
