"""One module for each kind of result: RESULT is its class, and page(result) lays it out."""
