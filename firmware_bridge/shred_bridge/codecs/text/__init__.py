"""Read numbers from the text that devices print, such as CSV rows, `name: value` pairs and JSON.

`value` reads one number, `line_syntax` and `json_object` one line, `columns` maps a row to sensors, and
`devices` tells senders apart. `decoder` puts them together. A doubtful line is dropped, because a wrong
reading is worse than none.
"""
