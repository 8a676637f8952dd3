package wire

import "strconv"

// nameOf names a value of an enumeration, or prints it as kind(v) if it has no name.
func nameOf(names []string, kind string, v uint8) string {
	if int(v) < len(names) && names[v] != "" {
		return names[v]
	}
	return kind + "(" + strconv.Itoa(int(v)) + ")"
}
