"""`UNIT`, a regular expression for the physical units that devices and logs put beside a number."""

# A closed list, because "3 retries" must not read as 3.
_SI = r"[pnuµμmcdhkKMG]?(?:V|A|W|Wh|Ah|VA|N|Nm|Pa|Hz|Ω|[Oo]hms?|F|H|T|J|S|C|K|g|m|s|l|L|bar|rad|mol|lx)"
_OTHER = (
    r"[°º*] ?[CF]?|%(?: ?RH)?|(?i:[vao](?:dc|ac|rms|pp)|m?v|ma|deg(?:rees?)?(?: ?[cf])?|celsius|fahrenheit"
    r"|kelvin|volts?|amps?|watts?|grams?|meters?|metres?|lux|rpm|rps|dps|pp[mb]|psi|atm|m?torr|mmhg|inhg"
    r"|[cm]mh2o|db[ma]?|ph|rh|ntu|bpm|slm|slpm|sccm|lpm|lbf?|lbs|oz|inch(?:es)?|ft|mph|g|gauss|sec|min|h"
    r"|in|units?|counts?|ticks?|steps?|lsb|raw|adc)"
)
_FACTOR = rf"(?:{_OTHER}|{_SI})(?:\^-?[0-9]|[²³]|(?<=[ms])[23])?"
UNIT = rf"[(\[]?{_FACTOR}(?:[/·]{_FACTOR}){{0,2}}[)\]]?"
