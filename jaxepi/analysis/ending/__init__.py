"""What holds once a schedule has ended, and what the schedule leaves behind."""
