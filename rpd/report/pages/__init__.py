"""One module for each kind of result: `page(result: ItsClass)` lays it out."""
