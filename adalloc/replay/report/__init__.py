"""What a replay shows beyond its table: each campaign's verdict, as CSV or as a page of charts."""
