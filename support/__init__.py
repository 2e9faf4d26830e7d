"""What every layer needs: errors, files, exact numbers, limits and child processes."""
