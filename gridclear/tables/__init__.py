"""Tables of text, as people save them and as gridclear prints them."""
